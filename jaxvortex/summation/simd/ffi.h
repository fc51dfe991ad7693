// What every XLA FFI handler needs, and the handler that fails.
#include "xla/ffi/api/c_api.h"

static int is_asked_for_metadata(XLA_FFI_CallFrame *frame) {
  if (!frame->extension_start || frame->extension_start->type != XLA_FFI_Extension_Metadata) return 0;
  XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
  metadata->api_version = (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
  metadata->traits = 0;
  return 1;
}

static XLA_FFI_Error *error_of(const XLA_FFI_CallFrame *frame, XLA_FFI_Error_Code code, const char *message) {
  return frame->api->XLA_FFI_Error_Create(
      &(XLA_FFI_Error_Create_Args){XLA_FFI_Error_Create_Args_STRUCT_SIZE, .message = message, .errc = code});
}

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
