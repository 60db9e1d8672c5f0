// The pickle that torch.save makes of a flat dict of tensors. Torch's own C++ pickler and unpickler
// lack the newer dtypes, such as uint16 and float8.
#pragma once

#include <functional>
#include <stdexcept>

#include "lagssm/nn/checkpoint.h"

namespace lagssm::detail {

/// The pickle holds something other than a flat dict of tensors.
struct ForeignPickle : std::runtime_error {
  ForeignPickle() : std::runtime_error("not a dict of tensors") {}
};

/// The tensors must be packed. The data of the i-th goes in the archive's record "data/i".
std::string to_pickle(const NamedTensors& tensors);

/// `storage_of(key)` reads the archive's record "data/<key>".
NamedTensors from_pickle(std::string_view pickle,
                         const std::function<at::Storage(const std::string&)>& storage_of);

}  // namespace lagssm::detail
