// torch's own checks print numbers in the program's locale. These never do, and they name lagssm.
#pragma once

#include <c10/util/Exception.h>

#include "lagssm/memory/types.h"

/// Python sees a RuntimeError.
#define LAGSSM_CHECK(condition, ...) TORCH_CHECK(condition, ::lagssm::text("lagssm: ", __VA_ARGS__))

/// Python sees a ValueError.
#define LAGSSM_CHECK_VALUE(condition, ...) \
  TORCH_CHECK_VALUE(condition, ::lagssm::text("lagssm: ", __VA_ARGS__))
