#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// The call as autocast would pass it on, if that is on. For work that starts above autocast's key.
Call under_autocast(const Call& call);

}  // namespace lagssm::ops
