#pragma once

#include <cstdarg>
#include <cstdio>

#include "lagssm/runtime.h"

namespace lagssm::runtime {

/// The first thing that went wrong. The runtime throws nothing, since WebAssembly may lack
/// exceptions.
struct Failure : lagssm_error {
  Failure() : lagssm_error{LAGSSM_OK, {}} {}

  explicit operator bool() const { return status != LAGSSM_OK; }

  /// It takes printf's arguments.
  __attribute__((format(printf, 3, 4))) void note(lagssm_status cause, const char* format, ...) {
    if (*this) return;
    status = cause;
    va_list arguments;
    va_start(arguments, format);
    std::vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
  }
};

}  // namespace lagssm::runtime
