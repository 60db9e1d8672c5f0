#include "lagssm/cpu/plan.h"

#include <algorithm>
#include <bit>
#include <limits>

#include "lagssm/cpu/primitives.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kLargestChunk = 256;
constexpr int64_t kDirectChunk = 64;
constexpr int64_t kLongestDirect = 2048;

// Costs are in multiply-adds.
constexpr double kChunkOverhead = 1500;  // loads, stores and calls around a chunk's products
constexpr double kReadoutPenalty = 1.7;  // building O uses thin tiles, and then a transpose

double half_square(int64_t side) { return static_cast<double>(side * (side + kPad)) / 2; }

}  // namespace

bool prefers_stepping(const Problem& problem) { return problem.length <= 4; }

Plan plan_outputs(const Problem& problem, bool triangular, bool at_rest) {
  const int64_t width = round_up(problem.size, kPad);
  const double power = triangular ? half_square(width) : static_cast<double>(width * problem.size);
  const auto batch = static_cast<double>(problem.batch);
  const auto carrying = [&](int64_t chunk) {
    return static_cast<double>(ceil_div(problem.length, chunk)) *
           (static_cast<double>(chunk * width) + power + kChunkOverhead);
  };

  Plan best{false, kPad};
  double lowest = std::numeric_limits<double>::infinity();
  for (int64_t chunk = kPad; chunk <= kLargestChunk; chunk *= 2) {
    const double reading = static_cast<double>(ceil_div(problem.length, chunk)) *
                           (half_square(chunk) + static_cast<double>(chunk * problem.size));
    const double cost =
        batch * (carrying(chunk) + reading) + kReadoutPenalty * static_cast<double>(chunk) * power;
    if (cost < lowest) {
      lowest = cost;
      best.chunk = chunk;
    }
  }
  if (at_rest && problem.length <= kLongestDirect) {
    const int64_t padded = round_up(problem.length, kPad);
    const auto chunk = std::min(static_cast<int64_t>(std::bit_ceil<uint64_t>(padded)),
                                width > kDirectChunk ? kLargestChunk : kDirectChunk);
    if (batch * half_square(padded) + (batch + 1) * carrying(chunk) < lowest) return {true, chunk};
  }
  return best;
}

// With no T or O, a longer chunk only saves on P, until W outgrows the cache or the signal.
Plan plan_encoding(const Problem& problem) {
  const int64_t wanted = std::max(problem.length / 4, std::min(problem.length, kDirectChunk));
  return {false,
          std::clamp(static_cast<int64_t>(std::bit_floor<uint64_t>(wanted)), kPad, kLargestChunk)};
}

}  // namespace lagssm::cpu
