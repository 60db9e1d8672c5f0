// The zip archive that torch.save writes, for a flat dict of tensors.
#pragma once

#include "lagssm/nn/checkpoint.h"

namespace lagssm::detail {

/// The tensors must be packed and on the CPU. Throws std::system_error if writing fails.
void write_archive(const NamedTensors& tensors, const std::filesystem::path& path);

/// Tells a damaged file from one that holds something else.
NamedTensors read_archive(const std::filesystem::path& path);

}  // namespace lagssm::detail
