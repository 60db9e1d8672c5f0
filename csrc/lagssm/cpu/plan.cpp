#include "lagssm/cpu/plan.h"

#include <algorithm>
#include <atomic>
#include <bit>

#include "lagssm/cpu/partitioned/workload.h"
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

constexpr double kInstructions = 1.2;  // for each vector of multiply-adds
constexpr double kTransposing = 45;    // instructions for a vector of samples, in and out

constexpr int kNotForced = -1;
std::atomic<int> forced_algorithm = kNotForced;
std::atomic<int64_t> forced_calls = 0;

double half_square(int64_t side) { return static_cast<double>(side * (side + kPad)) / 2; }

// Taps that die at once and are free: the best case for the partitioned algorithm.
struct BriefTaps : TapProfile {
  int64_t reach(int64_t /*channel*/) const override { return kDirectChunk; }
  double cost() const override { return 0; }
};

// The work for one channel.
class Costs {
 public:
  Costs(const Problem& problem, const Call& call)
      : problem_(problem),
        call_(call),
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

  bool direct_wins() const {
    return call_.outputs && problem_.length <= kLongestDirect && direct() < chunked(best_chunk());
  }

  // A longer chunk only saves on P, until W outgrows the cache or the signal.
  int64_t encoding_chunk() const {
    const int64_t wanted = std::max(problem_.length / 4, std::min(problem_.length, kDirectChunk));
    return std::clamp(static_cast<int64_t>(std::bit_floor<uint64_t>(wanted)), kPad, kLargestChunk);
  }

  Workload partitioned(const TapProfile& taps) const {
    return {problem_,
            taps,
            {true, call_.backward, call_.last_state, call_.channels_inner, call_.lanes,
             call_.value_bytes}};
  }

  /// The instructions for one channel that the partitioned algorithm must beat, on so many threads.
  double rival(int64_t threads) const {
    const double samples = batch_ * static_cast<double>(problem_.length);
    const double products = call_.at_rest && direct_wins() ? direct() : chunked(best_chunk());
    const double forward =
        (kInstructions * products + samples * (call_.channels_inner ? kTransposing : 0)) /
        static_cast<double>(call_.lanes);
    // From an initial state it is the transposed pass, less the pass that partitioned adds.
    const double own = forward * (!call_.backward ? 1 : call_.at_rest ? 1.65 : 2.35 - 0.7);
    const int64_t shared_by =
        std::min(workers_for(own * static_cast<double>(problem_.channels * call_.lanes) / 2),
                 problem_.batch * problem_.channels);
    return own * static_cast<double>(threads) / static_cast<double>(std::max(threads, shared_by));
  }

  bool partitioned_could_win() const {
    const Workload best = partitioned(BriefTaps());
    return best.cost() < rival(best.schedule().workers) * static_cast<double>(problem_.channels);
  }

  int64_t best_chunk() const {
    if (!call_.outputs) return encoding_chunk();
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
  const Call& call_;
  double batch_;
  int64_t width_;
  double power_;
};

Pass pass_of(const Call& call) {
  if (!call.backward) return Pass::forward;
  return call.at_rest && !call.all_states && !call.needs_states ? Pass::reversed : Pass::transposed;
}

bool can_serve(Algorithm algorithm, const Call& call) {
  if (call.steps_vary) return algorithm == Algorithm::varying_steps;
  if (call.all_states) return algorithm == Algorithm::all_states;
  if (call.only_taps) return algorithm == Algorithm::partitioned;
  switch (algorithm) {
    case Algorithm::partitioned:
      return call.outputs && (call.backward ? !call.needs_states : call.at_rest);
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
    case Algorithm::partitioned:
      return call.only_taps || (costs.partitioned_could_win() && call.taps().bounded());
    case Algorithm::direct:
      return costs.direct_wins();
    case Algorithm::segmented:  // the last condition keeps the power of A that links them cheap
      return 2 * problem.batch * problem.channels <= costs.workers() &&
             problem.length >= kSegmentsPerWorker * costs.workers() * kShortestSegment &&
             problem.length >= 32 * problem.size * problem.size;
    default:
      return true;
  }
}

constexpr std::array kPreference{
    Algorithm::varying_steps, Algorithm::all_states, Algorithm::stepped, Algorithm::partitioned,
    Algorithm::direct,        Algorithm::segmented,  Algorithm::chunked};

Plan plan_for(Algorithm algorithm, const Call& call, const Costs& costs, bool is_forced) {
  switch (algorithm) {
    case Algorithm::partitioned:
      return {algorithm, call.backward ? Pass::reversed : Pass::forward, costs.best_chunk()};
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

// Each vector of channels goes to the cheaper of two algorithms.
std::vector<Plan> by_column(const Call& call, const Costs& costs) {
  const Algorithm other =
      call.at_rest && costs.direct_wins() ? Algorithm::direct : Algorithm::chunked;
  const Workload workload = costs.partitioned(call.taps());
  const double rival = costs.rival(workload.schedule().workers);
  const auto wins = [&](const Column& column) {
    return column.setup + column.cost < rival * static_cast<double>(column.channels);
  };
  // A few channels that are left over do not repay a second algorithm's tables and threads.
  const Column& last = workload.columns().back();
  std::vector<Plan> plans;
  for (const Column& column : workload.columns()) {
    const bool follows = &column == &last && !plans.empty() && column.channels < call.lanes;
    const Algorithm algorithm = follows        ? plans.back().algorithm
                                : wins(column) ? Algorithm::partitioned
                                               : other;
    if (plans.empty() || plans.back().algorithm != algorithm) {
      plans.push_back(plan_for(algorithm, call, costs, false));
      plans.back().channels.begin = column.channel;
    }
    plans.back().channels.end = column.channel + column.channels;
  }
  return plans;
}

}  // namespace

std::vector<Plan> plan(const Problem& problem, const Call& call) {
  const Costs costs(problem, call);
  const int forced = forced_algorithm.load(std::memory_order_relaxed);
  if (forced != kNotForced && can_serve(static_cast<Algorithm>(forced), call)) {
    ++forced_calls;
    return {plan_for(static_cast<Algorithm>(forced), call, costs, true)};
  }
  const Algorithm algorithm = *std::ranges::find_if(kPreference, [&](auto each) {
    return can_serve(each, call) && is_worth_it(each, problem, call, costs);
  });
  if (algorithm == Algorithm::partitioned && !call.only_taps) return by_column(call, costs);
  return {plan_for(algorithm, call, costs, false)};
}

int64_t force_algorithm(std::optional<Algorithm> algorithm) {
  forced_algorithm = algorithm ? static_cast<int>(*algorithm) : kNotForced;
  return forced_calls.exchange(0);
}

}  // namespace lagssm::cpu
