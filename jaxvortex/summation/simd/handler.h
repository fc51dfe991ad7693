// The XLA FFI handler: it shares the blocks of a batched pair sum between the calling thread and XLA's pool.
// Each target is summed by one thread in a fixed order, so the result does not depend on who takes which block.
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

// A helper pays for being woken only when it gets this many vector operations, some tens of microseconds.
#define WORK_PER_THREAD 150000
#define BLOCKS_PER_THREAD 32
#define MOST_GROUPS 64

typedef struct {
  const XLA_FFI_CallFrame *frame;  // Valid only while some task is unfinished.
  const Kernel *kernel;
  int64_t block_size, blocks, tasks;
  const int64_t *starts;  // For a list of tiles: task t has the source blocks from listed[starts[t]] to the next's.
  const int32_t *listed;
  atomic_llong *rounds;  // For a sum on both sides: those that each group of targets, and of sources, has had.
  atomic_llong next_task, finished_tasks, owners;
} Job;

// Every buffer has the shape (batch, elements, width), and a batch of 1 serves all members.
static void *member_of(const XLA_FFI_Buffer *buffer, int64_t member, size_t item_size) {
  return (char *)buffer->data + (buffer->dims[0] == 1 ? 0 : member) * buffer->dims[1] * buffer->dims[2] * item_size;
}

static int64_t count_of(const XLA_FFI_CallFrame *frame, int side, int64_t member) {
  return *(const int32_t *)member_of(frame->args.args[side], member, sizeof(int32_t));
}

static void sum_rows(const Job *job, int64_t member, int64_t first, int64_t end, Sources from) {
  const XLA_FFI_CallFrame *frame = job->frame;
  const Kernel *kernel = job->kernel;
  char *operand[kernel->operands], *output[kernel->outputs];
  for (int i = 0; i < kernel->operands; i++)
    operand[i] = member_of(frame->args.args[frame->args.size - kernel->operands + i], member, kernel->real_bytes);
  for (int o = 0; o < kernel->outputs; o++) output[o] = member_of(frame->rets.rets[o], member, kernel->real_bytes);
  for (int64_t most = BLOCK_VECTORS * kernel->lanes; first < end; first += most)
    kernel->sum_block(operand, output, first, smaller(first + most, end), from);
}

static void clear_rows(const Job *job, int64_t member, int64_t first) {
  for (int o = 0; o < job->kernel->outputs; o++) {
    const XLA_FFI_Buffer *buffer = job->frame->rets.rets[o];
    int64_t item = job->kernel->real_bytes, row = job->kernel->output_width[o] * item;
    memset((char *)member_of(buffer, member, item) + first * row, 0, (buffer->dims[1] - first) * row);
  }
}

static void run_task(const Job *job, int64_t task) {
  int64_t member = task / job->blocks, first = task % job->blocks * job->block_size;
  int64_t count = count_of(job->frame, 0, member), live = count_of(job->frame, 1, member);
  if (first == 0) clear_rows(job, member, count);
  Sources from = {&(int32_t){0}, 1, live, live};
  if (job->starts)
    from = (Sources){job->listed + job->starts[task], job->starts[task + 1] - job->starts[task], job->block_size, live};
  sum_rows(job, member, first, smaller(first + job->block_size, count), from);
}

// A sum on both sides cuts each into as many groups. That goes by the counts alone, and so does the order of the sums.
static int64_t groups_of(const XLA_FFI_CallFrame *frame, int64_t member) {
  int64_t targets = count_of(frame, 0, member), sources = count_of(frame, 1, member), groups = 1;
  while (groups < smaller(MOST_GROUPS, smaller(targets, sources) / 16) && 256 * 256 * groups * groups <= targets * sources)
    groups *= 2;
  return groups;
}

// In each round of a tournament, every group of targets meets another group of sources, once both have had the last.
// Tasks are taken in order, so those that this one waits for are running.
static void run_match(const Job *job, int64_t task) {
  int64_t members = job->tasks / (job->blocks * job->blocks), member = task / job->blocks % members;
  int64_t groups = groups_of(job->frame, member), round = task / (job->blocks * members), own = task % job->blocks;
  if (round >= groups || own >= groups) return;
  int32_t other = (own + round) % groups;
  int64_t count = count_of(job->frame, 0, member), live = count_of(job->frame, 1, member);
  int64_t stride = job->kernel->unroll * job->kernel->lanes, size = (count + groups * stride - 1) / (groups * stride) * stride;
  atomic_llong *mine = job->rounds + 2 * (member * job->blocks + own), *theirs = mine + 2 * (other - own) + 1;
  while (*mine < round || *theirs < round) sched_yield();
  sum_rows(job, member, own * size, smaller((own + 1) * size, count), (Sources){&other, 1, (live + groups - 1) / groups, live});
  ++*mine, ++*theirs;
}

// Returns memory that the caller frees.
static void *arrange_matches(Job *job, int64_t members) {
  job->blocks = 1;
  for (int64_t member = 0; member < members; member++) {
    clear_rows(job, member, 0);
    if (groups_of(job->frame, member) > job->blocks) job->blocks = groups_of(job->frame, member);
  }
  job->tasks = members * job->blocks * job->blocks;
  return job->rounds = calloc(2 * members * job->blocks + 1, sizeof(atomic_llong));
}

// Sorts the tiles by task, keeping their order, into memory that the caller frees. A tile out of range is ignored.
static int64_t *group_tiles(Job *job, int64_t tiles) {
  int64_t *starts = calloc((job->tasks + 2) * sizeof(int64_t) + tiles * sizeof(int32_t), 1);
  if (!starts) return NULL;
  int32_t *listed = (int32_t *)(starts + job->tasks + 2);
  for (int is_counted = 0; is_counted < 2; is_counted++) {
    for (int64_t member = 0; member * job->blocks < job->tasks; member++) {
      const int32_t *tile = member_of(job->frame->args.args[2], member, sizeof(int32_t));
      for (int64_t k = count_of(job->frame, 3, member); k > 0; k--, tile += 2) {
        if (tile[0] < 0 || tile[0] >= job->blocks || tile[1] < 0) continue;
        int64_t task = member * job->blocks + tile[0];
        if (is_counted) listed[starts[task + 1]++] = tile[1];
        else starts[task + 2]++;
      }
    }
    for (int64_t task = 0; !is_counted && task < job->tasks; task++) starts[task + 2] += starts[task + 1];
  }
  job->starts = starts, job->listed = listed;
  return starts;
}

static void take_tasks(Job *job) {
  for (int64_t task; (task = job->next_task++) < job->tasks; job->finished_tasks++)
    (job->rounds ? run_match : run_task)(job, task);
}

static void release(Job *job) {
  if (--job->owners == 0) free(job);
}

static void help(void *job) {
  take_tasks(job);
  release(job);
}

static int failed(const XLA_FFI_Api *api, XLA_FFI_Error *error) {
  if (error) api->XLA_FFI_Error_Destroy(&(XLA_FFI_Error_Destroy_Args){XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, .error = error});
  return error != NULL;
}

static int64_t threads_for(const XLA_FFI_CallFrame *frame, double work) {
  int64_t available = 1;
  XLA_FFI_ThreadPool_NumThreads_Args query = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, .ctx = frame->ctx,
                                              .num_threads = &available};
  if (work < 2 * WORK_PER_THREAD || failed(frame->api, frame->api->XLA_FFI_ThreadPool_NumThreads(&query))) return 1;
  return available < 1 ? 1 : smaller(available, work / WORK_PER_THREAD);
}

// The caller works too, and waits only for tasks that a helper has begun, so a busy pool cannot deadlock it.
// A helper may start after the call has returned, which is why the job lives on the heap.
static void share(Job *job, int64_t helpers) {
  const XLA_FFI_Api *api = job->frame->api;
  XLA_FFI_ThreadPool_Schedule_Args request = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, .ctx = job->frame->ctx,
                                              .task = help, .data = job};
  job->owners = 1 + helpers;
  for (int64_t i = 0; i < helpers; i++)
    if (failed(api, api->XLA_FFI_ThreadPool_Schedule(&request))) job->owners--;
  take_tasks(job);
  while (job->finished_tasks < job->tasks) sched_yield();
  release(job);
}

XLA_FFI_Error *handle_sum(XLA_FFI_CallFrame *frame, const Kernel *kernel) {
  if (is_asked_for_metadata(frame)) return NULL;

  int64_t members = ((const XLA_FFI_Buffer *)frame->rets.rets[0])->dims[0], most_targets = 1, tiles = 0;
  int is_tiled = frame->args.size > kernel->operands + 2;
  int64_t block_size = is_tiled ? ((const int32_t *)member_of(frame->args.args[3], 0, sizeof(int32_t)))[1] : 0;
  double pairs = 0;
  for (int64_t member = 0; member < members; member++) {
    int64_t targets = count_of(frame, 0, member);
    if (is_tiled) tiles += count_of(frame, 3, member);
    else pairs += (double)targets * count_of(frame, 1, member);
    if (targets > most_targets) most_targets = targets;
  }
  pairs += (double)tiles * block_size * block_size;
  int64_t threads = threads_for(frame, pairs * kernel->operations / kernel->lanes);
  if (block_size < 1) {
    int64_t unroll = kernel->unroll, stride = unroll * kernel->lanes;
    int64_t strides = threads == 1 ? BLOCK_VECTORS : 4 / unroll + members * most_targets / (threads * BLOCKS_PER_THREAD * stride);
    block_size = smaller(strides, BLOCK_VECTORS / unroll) * stride;
  }
  int64_t blocks = (most_targets + block_size - 1) / block_size;

  Job alone = {frame, kernel, block_size, blocks, members * blocks};
  void *grouped = is_tiled ? group_tiles(&alone, tiles) : kernel->source_sums ? arrange_matches(&alone, members) : NULL;
  if ((is_tiled || kernel->source_sums) && !grouped)
    return error_of(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "jaxvortex: out of memory for the plan of a sum");
  Job *shared = threads > 1 ? malloc(sizeof(Job)) : NULL;
  if (shared) share(memcpy(shared, &alone, sizeof(Job)), smaller(threads, alone.tasks) - 1);
  else take_tasks(&alone);
  free(grouped);
  return NULL;
}
