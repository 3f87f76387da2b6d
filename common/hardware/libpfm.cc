#include "common/hardware/libpfm.h"

#include <dlfcn.h>
#include <perfmon/pfmlib_perf_event.h>

namespace ptmon::hardware {
namespace {

constexpr const char* kLibrary = "libpfm.so.4";

template <typename Function>
Function* find(void* library, const char* name) {
  return reinterpret_cast<Function*>(dlsym(library, name));
}

}  // namespace

Libpfm::Libpfm() {
  if (void* loaded = dlopen(kLibrary, RTLD_LAZY | RTLD_NOLOAD)) {
    dlclose(loaded);
    return;
  }
  library_ = dlopen(kLibrary, RTLD_NOW | RTLD_LOCAL);
  const auto initialize =
      library_ != nullptr ? find<decltype(pfm_initialize)>(library_, "pfm_initialize") : nullptr;
  is_initialized_ = initialize != nullptr && initialize() == PFM_SUCCESS;
}

Libpfm::~Libpfm() {
  const auto terminate =
      is_initialized_ ? find<decltype(pfm_terminate)>(library_, "pfm_terminate") : nullptr;
  if (terminate != nullptr) terminate();
  if (library_ != nullptr) dlclose(library_);
}

std::optional<os::EventCode> Libpfm::encode(std::initializer_list<const char*> names) const {
  const auto encode_event = is_initialized_ ? find<decltype(pfm_get_os_event_encoding)>(
                                                  library_, "pfm_get_os_event_encoding")
                                            : nullptr;
  if (encode_event == nullptr) return std::nullopt;
  for (const char* name : names) {
    perf_event_attr attributes{};
    pfm_perf_encode_arg_t request{};
    request.attr = &attributes;
    request.size = sizeof request;
    if (encode_event(name, PFM_PLM3, PFM_OS_PERF_EVENT, &request) == PFM_SUCCESS)
      return os::EventCode{attributes.type,
                           {attributes.config, attributes.config1, attributes.config2}};
  }
  return std::nullopt;
}

}  // namespace ptmon::hardware
