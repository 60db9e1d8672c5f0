#include "lagssm/cpu/plan.h"

#include <algorithm>
#include <atomic>

#include "lagssm/cpu/costs.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kLongestStepped = 4;  // too short to repay any tables
constexpr int64_t kSegmentsPerWorker = 6;
constexpr int64_t kShortestSegment = 4096;
constexpr int64_t kMostSamplesToKeep = 4096;  // of one channel
constexpr int64_t kMostValuesToKeep = int64_t{1} << 22;

constexpr int kNotForced = -1;
std::atomic<int> forced_algorithm = kNotForced;
std::atomic<int64_t> forced_calls = 0;

Pass pass_of(const Needs& needs) {
  if (!needs.backward) return Pass::forward;
  return needs.at_rest && !needs.all_states && !needs.needs_states ? Pass::reversed
                                                                   : Pass::transposed;
}

bool can_serve(Algorithm algorithm, const Needs& needs) {
  if (needs.steps_vary) return algorithm == Algorithm::varying_steps;
  if (needs.all_states) return algorithm == Algorithm::all_states;
  if (needs.only_taps) return algorithm == Algorithm::partitioned;
  switch (algorithm) {
    case Algorithm::partitioned:
      return needs.outputs && (needs.backward ? !needs.needs_states : needs.at_rest);
    case Algorithm::chunked:
      return true;
    case Algorithm::segmented:
      return pass_of(needs) != Pass::transposed;
    case Algorithm::direct:
      return pass_of(needs) != Pass::transposed && needs.at_rest;
    case Algorithm::stepped:
      return !needs.backward;
    case Algorithm::all_states:
    case Algorithm::varying_steps:
      break;
  }
  return false;
}

// Whether to take an algorithm that can serve the call, or go on to the next in kPreference.
bool is_worth_it(Algorithm algorithm, const Problem& problem, const Needs& needs,
                 const Costs& costs) {
  switch (algorithm) {
    case Algorithm::stepped:
      return problem.length <= kLongestStepped;
    case Algorithm::partitioned:
      return needs.only_taps || (costs.partitioned_could_win() && needs.taps().bounded());
    case Algorithm::direct:
      return costs.direct_wins();
    case Algorithm::segmented:  // the last condition keeps the power of A that links them cheap
      return 2 * problem.batch * problem.channels <= costs.workers() &&
             problem.length >= kSegmentsPerWorker * costs.workers() * kShortestSegment &&
             problem.length >= 32 * problem.size * problem.size;
    case Algorithm::chunked:
    case Algorithm::all_states:
    case Algorithm::varying_steps:
      break;
  }
  return true;
}

constexpr std::array kPreference{
    Algorithm::varying_steps, Algorithm::all_states, Algorithm::stepped, Algorithm::partitioned,
    Algorithm::direct,        Algorithm::segmented,  Algorithm::chunked};

Plan plan_for(Algorithm algorithm, const Needs& needs, const Costs& costs, bool is_forced) {
  switch (algorithm) {
    case Algorithm::partitioned:
      return {algorithm, needs.backward ? Pass::reversed : Pass::forward, costs.best_chunk()};
    case Algorithm::chunked:
      return {algorithm, pass_of(needs), costs.best_chunk()};
    case Algorithm::segmented:
      return {algorithm, pass_of(needs), costs.best_chunk(), kSegmentsPerWorker * costs.workers(),
              is_forced ? 1 : kShortestSegment};
    case Algorithm::direct:
      return {algorithm, pass_of(needs), costs.direct_chunk()};
    case Algorithm::stepped:
    case Algorithm::all_states:
    case Algorithm::varying_steps:
      break;
  }
  return {algorithm, pass_of(needs)};
}

// Each vector of channels goes to the cheaper of two algorithms.
std::vector<Plan> by_vector(const Needs& needs, const Costs& costs) {
  const Algorithm other = costs.rival_algorithm();
  const Workload workload = costs.partitioned(needs.taps());
  const double rival = costs.rival(workload.schedule().workers);
  const auto wins = [&](const ChannelVector& vector) {
    return vector.setup + vector.cost < rival * static_cast<double>(vector.channels);
  };
  // A few channels that are left over do not repay a second algorithm's tables and threads.
  const ChannelVector& last = workload.vectors().back();
  std::vector<Plan> plans;
  for (const ChannelVector& vector : workload.vectors()) {
    const bool follows = &vector == &last && !plans.empty() && vector.channels < needs.lanes;
    const Algorithm algorithm = follows        ? plans.back().algorithm
                                : wins(vector) ? Algorithm::partitioned
                                               : other;
    if (plans.empty() || plans.back().algorithm != algorithm) {
      plans.push_back(plan_for(algorithm, needs, costs, false));
      plans.back().channels.begin = vector.channel;
    }
    plans.back().channels.end = vector.channel + vector.channels;
  }
  return plans;
}

}  // namespace

std::vector<Plan> plan(const Problem& problem, const Needs& needs) {
  const Costs costs(problem, needs);
  const int forced = forced_algorithm.load(std::memory_order_relaxed);
  if (forced != kNotForced && can_serve(static_cast<Algorithm>(forced), needs)) {
    ++forced_calls;
    return {plan_for(static_cast<Algorithm>(forced), needs, costs, true)};
  }
  const Algorithm algorithm = *std::ranges::find_if(kPreference, [&](auto each) {
    return can_serve(each, needs) && is_worth_it(each, problem, needs, costs);
  });
  if (algorithm == Algorithm::partitioned && !needs.only_taps) return by_vector(needs, costs);
  return {plan_for(algorithm, needs, costs, false)};
}

bool keeps_readout(const Problem& problem, const Plan& plan) {
  const int64_t each = plan.algorithm == Algorithm::chunked
                           ? plan.chunk * round_up(problem.size, kPad)
                           : 2 * problem.length;
  return problem.batch * problem.length <= kMostSamplesToKeep &&
         problem.channels * each <= kMostValuesToKeep;
}

// A longer chunk saves on P, but has larger tables and more taps.
int64_t stream_chunk(const Problem& problem) {
  return problem.size < 96 ? 32 : problem.size < 384 ? 64 : 128;
}

int64_t force_algorithm(std::optional<Algorithm> algorithm) {
  forced_algorithm = algorithm ? static_cast<int>(*algorithm) : kNotForced;
  return forced_calls.exchange(0);
}

}  // namespace lagssm::cpu
