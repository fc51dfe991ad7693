// An XLA FFI handler that ends a program with an error, whose message Python writes from the arguments.
// Unlike JAX's own host callbacks it is called by name, so the program can be kept in the persistent cache.
void (*describe)(int64_t rank, const int64_t *dims, void **arguments, char *message, int64_t size);

XLA_FFI_Error *fail(XLA_FFI_CallFrame *frame) {
  if (is_asked_for_metadata(frame)) return NULL;
  void *arguments[frame->args.size];
  for (int64_t i = 0; i < frame->args.size; i++) arguments[i] = ((const XLA_FFI_Buffer *)frame->args.args[i])->data;
  const XLA_FFI_Buffer *failed = frame->args.args[1];
  char message[4096] = "jaxvortex: a run failed";
  describe(failed->rank, failed->dims, arguments, message, sizeof message);
  return error_of(frame, XLA_FFI_Error_Code_FAILED_PRECONDITION, message);
}
