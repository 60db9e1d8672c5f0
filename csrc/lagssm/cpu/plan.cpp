#include "lagssm/cpu/plan.h"

#include <algorithm>
#include <atomic>
#include <bit>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kLargestChunk = 256;
constexpr int64_t kDirectChunk = 64;
constexpr int64_t kLongestDirect = 2048;
constexpr int64_t kLongestStepped = 4;  // too short to repay any tables
constexpr int64_t kSegmentsPerWorker = 6;
constexpr int64_t kShortestSegment = 4096;

// Costs are in multiply-adds.
constexpr double kChunkOverhead = 1500;  // loads, stores and calls around a chunk's products
constexpr double kReadoutPenalty = 1.7;  // building O uses thin tiles, and then a transpose

constexpr int kNotForced = -1;
std::atomic<int> forced_algorithm = kNotForced;
std::atomic<int64_t> forced_calls = 0;

double half_square(int64_t side) { return static_cast<double>(side * (side + kPad)) / 2; }

// The work for one channel.
class Costs {
 public:
  Costs(const Problem& problem, const Call& call)
      : problem_(problem),
        outputs_(call.outputs),
        batch_(static_cast<double>(problem.batch)),
        width_(round_up(problem.size, kPad)),
        power_(call.triangular ? half_square(width_) : static_cast<double>(width_ * problem.size)) {
  }

  double chunked(int64_t chunk) const {
    const double reading = static_cast<double>(ceil_div(problem_.length, chunk)) *
                           (half_square(chunk) + static_cast<double>(chunk * problem_.size));
    return batch_ * (carrying(chunk) + reading) +
           kReadoutPenalty * static_cast<double>(chunk) * power_;
  }

  double direct() const {
    return batch_ * half_square(round_up(problem_.length, kPad)) +
           (batch_ + 1) * carrying(direct_chunk());
  }

  int64_t best_chunk() const {
    if (!outputs_) {  // a longer chunk only saves on P, until W outgrows the cache or the signal
      const int64_t wanted = std::max(problem_.length / 4, std::min(problem_.length, kDirectChunk));
      return std::clamp(static_cast<int64_t>(std::bit_floor<uint64_t>(wanted)), kPad,
                        kLargestChunk);
    }
    int64_t best = kPad;
    for (int64_t chunk = 2 * kPad; chunk <= kLargestChunk; chunk *= 2) {
      if (chunked(chunk) < chunked(best)) best = chunk;
    }
    return best;
  }

  int64_t direct_chunk() const {
    return std::min(static_cast<int64_t>(std::bit_ceil<uint64_t>(round_up(problem_.length, kPad))),
                    width_ > kDirectChunk ? kLargestChunk : kDirectChunk);
  }

  /// How many threads one long signal is worth.
  int64_t workers() const { return workers_for(static_cast<double>(problem_.length * width_)); }

 private:
  double carrying(int64_t chunk) const {
    return static_cast<double>(ceil_div(problem_.length, chunk)) *
           (static_cast<double>(chunk * width_) + power_ + kChunkOverhead);
  }

  const Problem& problem_;
  bool outputs_;
  double batch_;
  int64_t width_;
  double power_;
};

Pass pass_of(const Call& call) {
  if (!call.backward) return Pass::forward;
  const bool is_convolution = call.at_rest && !call.steps_vary && !call.all_states;
  return is_convolution && !call.needs_states ? Pass::reversed : Pass::transposed;
}

bool can_serve(Algorithm algorithm, const Call& call) {
  if (call.steps_vary) return algorithm == Algorithm::varying_steps;
  if (call.all_states) return algorithm == Algorithm::all_states;
  switch (algorithm) {
    case Algorithm::chunked:
      return true;
    case Algorithm::segmented:
      return pass_of(call) != Pass::transposed;
    case Algorithm::direct:
      return pass_of(call) != Pass::transposed && call.at_rest;
    case Algorithm::stepped:
      return !call.backward;
    default:
      return false;
  }
}

// Of an algorithm that can serve the call, and that nothing before it in kPreference has taken.
bool is_worth_it(Algorithm algorithm, const Problem& problem, const Call& call,
                 const Costs& costs) {
  switch (algorithm) {
    case Algorithm::stepped:
      return problem.length <= kLongestStepped;
    case Algorithm::direct:
      return call.outputs && problem.length <= kLongestDirect &&
             costs.direct() < costs.chunked(costs.best_chunk());
    case Algorithm::segmented:  // the last condition keeps the power of A that links them cheap
      return 2 * problem.batch * problem.channels <= costs.workers() &&
             problem.length >= kSegmentsPerWorker * costs.workers() * kShortestSegment &&
             problem.length >= 32 * problem.size * problem.size;
    default:
      return true;
  }
}

constexpr std::array kPreference{Algorithm::varying_steps, Algorithm::all_states,
                                 Algorithm::stepped,       Algorithm::direct,
                                 Algorithm::segmented,     Algorithm::chunked};

}  // namespace

Plan plan(const Problem& problem, const Call& call) {
  const Costs costs(problem, call);
  const int forced = forced_algorithm.load(std::memory_order_relaxed);
  const bool is_forced = forced != kNotForced && can_serve(static_cast<Algorithm>(forced), call);
  if (is_forced) ++forced_calls;
  const Algorithm algorithm =
      is_forced ? static_cast<Algorithm>(forced)
                : *std::ranges::find_if(kPreference, [&](auto each) {
                    return can_serve(each, call) && is_worth_it(each, problem, call, costs);
                  });
  switch (algorithm) {
    case Algorithm::chunked:
      return {algorithm, pass_of(call), costs.best_chunk()};
    case Algorithm::segmented:
      return {algorithm, pass_of(call), costs.best_chunk(), kSegmentsPerWorker * costs.workers(),
              is_forced ? 1 : kShortestSegment};
    case Algorithm::direct:
      return {algorithm, pass_of(call), costs.direct_chunk()};
    default:
      return {algorithm, pass_of(call)};
  }
}

int64_t force_algorithm(std::optional<Algorithm> algorithm) {
  forced_algorithm = algorithm ? static_cast<int>(*algorithm) : kNotForced;
  return forced_calls.exchange(0);
}

}  // namespace lagssm::cpu
