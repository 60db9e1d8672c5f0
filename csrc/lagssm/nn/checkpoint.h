// Checkpoints that Python and C++ both read and write. docs/deployment.md has the format.
#pragma once

#include <torch/nn/module.h>

#include <filesystem>
#include <map>

#include "lagssm/export.h"

namespace lagssm {

using NamedTensors = std::map<std::string, at::Tensor>;

/// Writes the model's tensors, and any `extras`. A crash leaves the previous file whole.
LAGSSM_API void save_checkpoint(const torch::nn::Module& model, const std::filesystem::path& path,
                                const NamedTensors& extras = {});

/// Checks the whole file against the model, then loads it. Returns the extras.
LAGSSM_API NamedTensors load_checkpoint(torch::nn::Module& model,
                                        const std::filesystem::path& path);

/// The extras alone, for when they say which model to build.
LAGSSM_API NamedTensors read_extras(const std::filesystem::path& path);

}  // namespace lagssm
