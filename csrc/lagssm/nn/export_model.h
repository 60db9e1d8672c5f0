#pragma once

#include <torch/nn/module.h>

#include <filesystem>
#include <optional>

#include "lagssm/about.h"
#include "lagssm/export.h"

namespace lagssm {

/// Writes a model, or anything else that a Stream takes, as one file for the runtime. A crash
/// leaves the previous file whole.
///
/// `sample_rate` is that of training, in Hz. Exact memories then run at any rate. Any other runs at
/// that one and at `other_rates`, which by default are the usual ones for audio.
LAGSSM_API void export_model(const torch::nn::Module& module, const std::filesystem::path& path,
                             double sample_rate,
                             const std::optional<std::vector<double>>& other_rates = std::nullopt,
                             const std::optional<About>& about = std::nullopt);

namespace detail {
struct StreamWeights;

/// The bytes of that file.
LAGSSM_API std::string exported(const StreamWeights& weights, double sample_rate,
                                const std::optional<std::vector<double>>& other_rates,
                                const std::optional<About>& about);
}  // namespace detail

}  // namespace lagssm
