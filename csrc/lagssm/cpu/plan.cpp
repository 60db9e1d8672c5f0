#include "lagssm/cpu/plan.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <utility>

#include "lagssm/cpu/costs.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kMostSamplesToKeep = 4096;  // of one channel
constexpr int64_t kMostValuesToKeep = int64_t{1} << 22;

constexpr int64_t kShortestToCut = 512;  // into a block for each lane

constexpr int kNotForced = -1;
std::atomic<int> forced_algorithm = kNotForced;
std::atomic<int64_t> forced_calls = 0;
std::optional<double> forced_cost;  // none until try_rates asks for it

bool can_serve(Algorithm algorithm, const Problem& problem, const Needs& needs) {
  if (needs.steps_vary) return algorithm == Algorithm::varying_steps;
  if (needs.all_states) return algorithm == Algorithm::all_states;
  if (needs.only_taps) return algorithm == Algorithm::partitioned;
  switch (algorithm) {
    case Algorithm::recurrent:
      return !needs.backward || problem.size <= kFewStates;
    case Algorithm::partitioned:
      return !needs.needs_states && (!needs.learns_dt || needs.has_timescale_taps);
    case Algorithm::chunked:
    case Algorithm::segmented:
      return true;
    case Algorithm::direct:
      return needs.backward ? needs.backward_is_convolution() : needs.at_rest;
    case Algorithm::all_states:
    case Algorithm::varying_steps:
      break;
  }
  return false;
}

Plan plan_for(Algorithm algorithm, const Needs& needs, const Costs& costs) {
  if (algorithm != Algorithm::partitioned) return costs.offer(algorithm).plan;
  return {algorithm, needs.backward ? Pass::reversed : Pass::forward, costs.best_chunk()};
}

double cost_of(Algorithm algorithm, const Needs& needs, const Costs& costs) {
  if (algorithm != Algorithm::partitioned || needs.only_taps) return costs.offer(algorithm).time;
  double time = 0;
  for (const ChannelOffer& offer : costs.partitioned(needs.taps())) time += offer.time;
  return time;
}

Offer cheapest_of(std::initializer_list<Algorithm> algorithms, const Problem& problem,
                  const Needs& needs, const Costs& costs) {
  std::optional<Offer> best;
  for (const Algorithm algorithm : algorithms) {
    if (!can_serve(algorithm, problem, needs)) continue;
    const Offer offer = costs.offer(algorithm);
    if (!best || offer.time < best->time) best = offer;
  }
  return best.value_or(Offer{{}, std::numeric_limits<double>::infinity()});
}

// Gives each vector of channels to the partitioned algorithm or to `rival`, whichever is cheaper.
// Returns the plans and their time.
std::pair<std::vector<Plan>, double> by_vector(const Problem& problem, const Needs& needs,
                                               const Costs& costs, const Offer& rival) {
  std::vector<Plan> plans;
  double time = 0;
  for (const auto& [channels, own] : costs.partitioned(needs.taps())) {
    const int64_t count = channels.end - channels.begin;
    const double other = rival.time * real(count) / real(problem.channels);
    // A few channels that are left over do not repay a second algorithm's tables and threads. Nor
    // do some learned timescales repay the matrices of all.
    const bool follows = !plans.empty() && count < needs.lanes;
    const bool wins = follows ? plans.back().algorithm == Algorithm::partitioned
                              : needs.has_timescale_taps || own < other;
    if (plans.empty() || wins != (plans.back().algorithm == Algorithm::partitioned)) {
      plans.push_back(wins ? plan_for(Algorithm::partitioned, needs, costs) : rival.plan);
      plans.back().channels.begin = channels.begin;
    }
    plans.back().channels.end = channels.end;
    time += wins ? own : other;
  }
  return {plans, time};
}

}  // namespace

std::vector<Plan> plan(const Problem& problem, const Needs& needs) {
  using enum Algorithm;
  const Costs costs(problem, needs);
  const int forced = forced_algorithm.load(std::memory_order_relaxed);
  if (forced != kNotForced && can_serve(static_cast<Algorithm>(forced), problem, needs)) {
    ++forced_calls;
    if (forced_cost) *forced_cost += cost_of(static_cast<Algorithm>(forced), needs, costs);
    return {plan_for(static_cast<Algorithm>(forced), needs, costs)};
  }
  for (const Algorithm only : {varying_steps, all_states}) {
    if (can_serve(only, problem, needs)) return {plan_for(only, needs, costs)};
  }
  if (needs.only_taps) {
    Plan own = plan_for(partitioned, needs, costs);
    own.has_few_sequences =
        2 * problem.batch * problem.channels <= needs.lanes && problem.length >= kShortestToCut;
    return {own};
  }

  // These two can take just some of the channels.
  const Offer rival = cheapest_of({chunked, direct}, problem, needs, costs);
  const Offer whole = cheapest_of({recurrent, segmented}, problem, needs, costs);
  const Offer& best = whole.time < rival.time ? whole : rival;
  if (can_serve(partitioned, problem, needs) && costs.partitioned_could_beat(best.time) &&
      needs.taps().bounded()) {
    auto [plans, time] = by_vector(problem, needs, costs, rival);
    if (time < best.time) return std::move(plans);
  }
  return {best.plan};
}

bool keeps_readout(const Problem& problem, const Plan& plan) {
  const int64_t each = plan.algorithm == Algorithm::chunked
                           ? plan.chunk * round_up(problem.size, kPad)
                           : 2 * problem.length;
  return problem.batch * problem.length <= kMostSamplesToKeep &&
         problem.channels * each <= kMostValuesToKeep;
}

int64_t force_algorithm(std::optional<Algorithm> algorithm) {
  forced_algorithm = algorithm ? static_cast<int>(*algorithm) : kNotForced;
  return forced_calls.exchange(0);
}

double try_rates(const Rates& trial) {
  rates = trial;
  return std::exchange(forced_cost, 0).value_or(0);
}

}  // namespace lagssm::cpu
