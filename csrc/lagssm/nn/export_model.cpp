#include "lagssm/nn/export_model.h"

#include <fstream>

#include "lagssm/memory/carriers.h"
#include "lagssm/nn/checkpoint/replacement.h"
#include "lagssm/nn/stream/weights.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/ops/time/integrated.h"
#include "lagssm/runtime/loading.h"

namespace lagssm {
namespace detail {
namespace {

constexpr std::array kAudioRates{8000.0,  16000.0, 22050.0, 24000.0,  32000.0, 44100.0,
                                 48000.0, 88200.0, 96000.0, 176400.0, 192000.0};

void append(std::vector<double>& values, const Matrix& matrix) {
  const Matrix by_rows = matrix.transpose();
  values.insert(values.end(), by_rows.data(), by_rows.data() + by_rows.size());
}

// Appends A and B for data sampled `factor` times as often, as `resampled` builds them.
void append_matrices(runtime::MemoryWeights& to, const StreamStage& stage, double factor) {
  OptionalTensor carrier;
  if (stage.carrier.defined())
    carrier = (stage.carrier.detach().cpu() / factor).clamp_max(kHighestCarrier);
  const auto [A, B] =
      ops::discretize(*stage.memory, stage.hold, stage.dt.detach().cpu() / factor, carrier);
  std::ranges::copy(ops::to_numbers(A), std::back_inserter(to.A));
  std::ranges::copy(ops::to_numbers(B), std::back_inserter(to.B));
}

// Edited matrices say nothing of any other rate.
bool is_edited(const runtime::MemoryWeights& own, const StreamStage& stage) {
  if (stage.generator.defined()) return false;
  runtime::MemoryWeights built;
  append_matrices(built, stage, 1);
  const auto is_close = [](double a, double b) {
    return std::abs(a - b) <= 1e-12 * (1 + std::abs(b));
  };
  return !std::ranges::equal(own.A, built.A, is_close) ||
         !std::ranges::equal(own.B, built.B, is_close);
}

void make_continuous(runtime::MemoryWeights& memory, const StreamStage& stage) {
  memory.dt = ops::to_numbers(stage.dt);
  if (stage.generator.defined()) {
    memory.generator = ops::to_numbers(stage.generator);
    memory.impulse = ops::to_numbers(stage.impulse);
  } else {
    const System system = stage.memory->generator();
    append(memory.generator, system.A);
    append(memory.impulse, system.B);
  }
}

// The rate of training first, and each only once.
std::vector<double> checked_rates(double own, const std::vector<double>& others) {
  std::vector<double> rates;
  const auto add = [&](const char* name, double rate) {
    LAGSSM_CHECK_VALUE(rate >= runtime::kLeastRate && rate <= runtime::kMostRate, name,
                       " must be from ", runtime::kLeastRate, " to ", runtime::kMostRate,
                       " Hz, got ", rate);
    if (std::ranges::find(rates, rate) == rates.end()) rates.push_back(rate);
  };
  add("sample_rate", own);
  for (const double rate : others) add("other_rates", rate);
  return rates;
}

}  // namespace

std::string exported(const StreamWeights& weights, double sample_rate,
                     const std::optional<std::vector<double>>& other_rates,
                     const std::optional<About>& about) {
  runtime::ModelFile file{sample_rate,
                          checked_rates(sample_rate, other_rates.value_or(std::vector(
                                                         kAudioRates.begin(), kAudioRates.end()))),
                          plain_weights<float>(weights), about};
  std::vector<std::pair<runtime::MemoryWeights*, const StreamStage*>> stored;
  int64_t seen = 0;  // memories are numbered in the order of their first stages
  for (size_t i = 0; i < weights.stages.size(); ++i) {
    if (file.weights.stages[i].memory < seen) continue;
    const StreamStage& stage = weights.stages[i];
    runtime::MemoryWeights& memory = file.weights.memories[seen++];
    const bool has_edits = is_edited(memory, stage);
    LAGSSM_CHECK_VALUE(!has_edits || !other_rates || file.rates.size() == 1, "A or B of ",
                       stage.name, " was edited, so it cannot run at other_rates");
    if (has_edits) file.rates.resize(1);
    if (!has_edits && stage.memory->is_exact()) {
      make_continuous(memory, stage);
    } else {
      stored.emplace_back(&memory, &stage);
    }
  }
  if (stored.empty()) file.rates.clear();
  for (const auto& [memory, stage] : stored) {
    for (size_t i = 1; i < file.rates.size(); ++i)
      append_matrices(*memory, *stage, file.rates[i] / sample_rate);
  }

  // Loading it now spares the user a failure once it has shipped.
  runtime::Failure failure;
  std::string bytes = runtime::write_model(std::move(file), failure);
  if (!failure) runtime::engine_at(runtime::read_model(bytes, failure), sample_rate, 1, failure);
  LAGSSM_CHECK_VALUE(!failure, "cannot export: ", failure.message);
  return bytes;
}

}  // namespace detail

void export_model(const torch::nn::Module& module, const std::filesystem::path& path,
                  double sample_rate, const std::optional<std::vector<double>>& other_rates,
                  const std::optional<About>& about) {
  TORCH_CHECK_VALUE(path.extension() != ".h", "path is ", path.string(),
                    ", but only Python's lag.export writes C; expected NAME.lagssm");
  const std::string bytes =
      detail::exported(detail::stream_weights_of(module), sample_rate, other_rates, about);
  detail::replace_file(path, [&](const std::filesystem::path& place) {
    std::ofstream file(place, std::ios::binary);
    file << bytes;
    file.close();
    if (!file)
      throw std::system_error(errno, std::generic_category(), "cannot write " + path.string());
  });
}

}  // namespace lagssm
