#include "lagssm/runtime/loading.h"

#include <algorithm>
#include <cmath>
#include <span>

#include "lagssm/cpu/timescales/timescales.h"

namespace lagssm::runtime {
namespace {

// Its place among the stored rates, or 0 if any rate will do.
int64_t index_of_rate(const std::vector<double>& stored, double rate, Failure& failure) {
  if (!(rate >= kLeastRate && rate <= kMostRate)) {
    failure.note(LAGSSM_BAD_ARGUMENT,
                 "sample_rate must be from %g to %g, or 0 for the model's own, got %g", kLeastRate,
                 kMostRate, rate);
  }
  const auto found = std::ranges::find_if(
      stored, [&](double each) { return std::abs(each - rate) <= 1e-9 * rate; });
  if (stored.empty() || found != stored.end()) return found - stored.begin();
  std::string listed;
  for (const double each : stored) {
    char number[32];
    std::snprintf(number, sizeof(number), "%s%.10g", listed.empty() ? "" : ", ", each);
    listed += number;
  }
  failure.note(LAGSSM_UNSUPPORTED_RATE,
               "the model cannot run at %.10g Hz. Export it with that among other_rates; it has %s",
               rate, listed.c_str());
  return 0;
}

// Leaves the memory with A and B for one rate, which is `factor` times that of training.
void resample(MemoryWeights& memory, double factor, int64_t index) {
  const int64_t states = memory.groups * memory.size;
  if (!memory.is_continuous()) {
    const auto keep = [&](std::vector<double>& all, int64_t each) {
      all = {all.data() + index * each, all.data() + (index + 1) * each};
    };
    keep(memory.A, states * memory.size);
    keep(memory.B, states);
    return;
  }
  for (double& dt : memory.dt) dt /= factor;
  memory.A.resize(states * memory.size);
  memory.B.resize(states);
  const cpu::Timescales timescales{
      memory.generator.data(),        memory.impulse.data(), std::ssize(memory.impulse),
      static_cast<int>(memory.order), memory.groups,         memory.dt.data()};
  if (memory.carrier.empty())
    return cpu::discretize({}, timescales, memory.A.data(), memory.B.data());
  for (double& carrier : memory.carrier) carrier = std::min(carrier / factor, 0.5);
  cpu::discretize_on_carriers(timescales, memory.carrier.data(), memory.A.data(), memory.B.data());
}

// Under dirac, more samples are more impulses. A band that the rate cannot hold is silenced.
void resample_readout(std::vector<float>& C, const MemoryWeights& memory, double factor) {
  const int64_t channels = std::ssize(C) / memory.size;
  for (int64_t i = 0; i < std::ssize(C); ++i) {
    const int64_t group = i / memory.size * memory.groups / channels;
    if (memory.order == 0) C[i] = static_cast<float>(C[i] / factor);
    if (!memory.carrier.empty() && memory.carrier[group] / factor > 0.5) C[i] = 0;
  }
}

// Under zoh a sample is held over the step before it, so a state leads its input by half a sample.
// A model learns to rely on that, and `factor` times the rate would shrink it. So the readout looks
// ahead by the rest: y = C (A' c + B' u) + D u, with the matrices of that part of a step.
void keep_lead(StageWeights<float>& stage, MemoryWeights memory, double factor) {
  if (factor <= 1 || memory.order != 1 || !memory.is_continuous() || memory.is_adaptive) return;
  resample(memory, 1 / (0.5 - 0.5 / factor), 0);
  const int64_t size = memory.size;
  const int64_t channels = std::ssize(stage.D);
  for (int64_t channel = 0; channel < channels; ++channel) {
    const int64_t first = channel * memory.groups / channels * size;
    const std::span C(&stage.C[channel * size], size);
    std::vector<double> ahead(size);
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j < size; ++j) ahead[j] += C[i] * memory.A[(first + i) * size + j];
      stage.D[channel] += static_cast<float>(C[i] * memory.B[first + i]);
    }
    std::ranges::transform(ahead, C.begin(), [](double x) { return static_cast<float>(x); });
  }
}

bool is_too_large(const ModelWeights<float>& weights, Failure& failure) {
  const double bytes = Engine<float>::bytes_for(weights);
  if (bytes > LAGSSM_MAX_BYTES) {
    failure.note(LAGSSM_TOO_LARGE,
                 "the model is too large: its tables would take %.0f MB, expected at most %d",
                 bytes / (1 << 20), int{LAGSSM_MAX_BYTES >> 20});
  }
  return bytes > LAGSSM_MAX_BYTES;
}

}  // namespace

std::optional<Engine<float>> engine_at(ModelFile file, double sample_rate, int64_t oversampling,
                                       Failure& failure) {
  sample_rate *= static_cast<double>(oversampling);
  ModelWeights<float>& weights = file.weights;
  const int64_t index = index_of_rate(file.rates, sample_rate, failure);
  if (failure || is_too_large(weights, failure)) return {};

  const double factor = sample_rate / file.sample_rate;
  const bool is_capture = file.about && file.about->level != 0;
  for (StageWeights<float>& stage : weights.stages) {
    resample_readout(stage.C, weights.memories[stage.memory], factor);
    if (is_capture || oversampling > 1) keep_lead(stage, weights.memories[stage.memory], factor);
  }
  for (MemoryWeights& memory : weights.memories) resample(memory, factor, index);
  if (is_too_large(weights, failure)) return {};  // the new matrices may need other tables
  std::optional<Engine<float>> engine(std::in_place, weights);
  for (int stage = 0; stage < std::ssize(weights.stages); ++stage) {
    if (engine->is_finite(stage)) continue;
    failure.note(LAGSSM_DAMAGED, "the state of the model's block %d overflows within a few samples",
                 stage);
    return {};
  }
  return engine;
}

}  // namespace lagssm::runtime
