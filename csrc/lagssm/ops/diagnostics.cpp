// What users, benchmarks and tests ask of the library itself.
#include <torch/library.h>

#include <bit>

#include "lagssm/cpu/plan.h"
#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/devices.h"

namespace lagssm {

BuildInfo build_info() {
  return {LAGSSM_VERSION, cpu::instruction_set().name, LAGSSM_WITH_CUDA != 0};
}

namespace ops {
namespace {

std::tuple<std::string, std::string, bool> build_info_operator() {
  const BuildInfo info = build_info();
  return {info.version, info.instruction_set, info.cuda};
}

int64_t spin(int64_t rounds) {
  float sink = 0.5F;
  return cpu::primitives<float>().spin(rounds, &sink);
}

int64_t force_algorithm(std::optional<std::string_view> name) {
  if (!name) return cpu::force_algorithm(std::nullopt);
  const auto* const found = std::ranges::find(cpu::kAlgorithmNames, *name);
  LAGSSM_CHECK(found != cpu::kAlgorithmNames.end(), "name must be one of ",
               c10::Join(", ", cpu::kAlgorithmNames), ", got ", *name);
  return cpu::force_algorithm(static_cast<cpu::Algorithm>(found - cpu::kAlgorithmNames.begin()));
}

double try_rates(c10::ArrayRef<double> values) {
  std::array<double, sizeof(cpu::Rates) / sizeof(double)> fields{};
  LAGSSM_CHECK(values.size() == fields.size(), "rates must have ", fields.size(), " values, got ",
               values.size());
  std::ranges::copy(values, fields.begin());
  return cpu::try_rates(std::bit_cast<cpu::Rates>(fields));
}

}  // namespace

TORCH_LIBRARY_IMPL(lagssm, CompositeImplicitAutograd, library) {
  library.impl("_build_info", &build_info_operator);
  library.impl("_has_float64", &has_float64);
  library.impl("_most_few_states", &most_few_states);
  library.impl("_spin", &spin);
  library.impl("_force_algorithm", &force_algorithm);
  library.impl("_try_rates", &try_rates);
}

}  // namespace ops
}  // namespace lagssm
