#include "lagssm/cpu/costs.h"

#include <algorithm>
#include <bit>
#include <limits>

#include "lagssm/cpu/rates.h"
#include "lagssm/cpu/recurrent/blocks.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/tables/scan.h"

namespace lagssm::cpu {
namespace {

constexpr double kNever = std::numeric_limits<double>::infinity();
constexpr int64_t kLargestChunk = 256;
constexpr int64_t kDirectChunk = 64;
constexpr int64_t kNarrowChunk = 64;
constexpr int64_t kLongMemory = 2048;
constexpr int64_t kLongestDirect = 2048;  // which bounds its buffers
constexpr int64_t kNearBytes = int64_t{1} << 20;
constexpr int64_t kNearReach = 8192;  // beyond it, the spectra are far larger than the cache

double half_square(int64_t side) { return real(side * (side + kPad)) / 2; }

// Taps that die at once: the best case for the partitioned algorithm.
struct BriefTaps : TapProfile {
  int64_t reach(int64_t /*channel*/) const override { return kDirectChunk; }
  TapCosts costs() const override { return {}; }
};

}  // namespace

Costs::Costs(const Problem& problem, const Needs& needs)
    : problem_(problem),
      needs_(needs),
      width_(round_up(problem.size, kPad)),
      power_(needs.triangular ? half_square(width_) : real(width_ * problem.size)),
      chunk_(cheapest_chunk()) {}

Offer Costs::offer(Algorithm algorithm) const {
  switch (algorithm) {
    case Algorithm::recurrent:
      return {{algorithm, needs_.backward ? Pass::transposed : Pass::forward},
              problem_.size > kFewStates ? few_samples() : in_lanes(problem_)};
    case Algorithm::chunked:
      return {{algorithm, pass(), chunk_},
              tables(chunk_) + on_threads(chunked(problem_.batch, problem_.length, chunk_),
                                          problem_.batch * problem_.channels)};
    case Algorithm::direct:
      return direct();
    case Algorithm::segmented:
      return problem_.size > kFewStates
                 ? segmented(Algorithm::chunked)
                 : std::ranges::min(segmented(Algorithm::recurrent), segmented(Algorithm::chunked),
                                    {}, &Offer::time);
    case Algorithm::partitioned:
    case Algorithm::all_states:
    case Algorithm::varying_steps:
      break;
  }
  return {{algorithm, pass()}, 0};
}

Pass Costs::pass() const {
  if (!needs_.backward) return Pass::forward;
  return needs_.backward_is_convolution() ? Pass::reversed : Pass::transposed;
}

double Costs::on_threads(double instructions, int64_t tasks) const {
  const int64_t workers = workers_for(problem_.threads, instructions * real(needs_.lanes) / 2);
  return instructions * real(ceil_div(tasks, workers)) / real(tasks);
}

double Costs::products(double multiply_adds) const {
  return rates.per_product * multiply_adds / real(needs_.lanes);
}

// Tables are built by squaring A in float64, which counts only if they serve a single step.
double Costs::building(int64_t chunk) const {
  if (!needs_.matrices_change) return 0;
  const double squarings =
      static_cast<double>(std::bit_width<uint64_t>(chunk)) + (needs_.has_timescale_taps ? 8 : 0);
  return real(problem_.groups) * squarings *
         (products(power_ * real(width_)) + 2 * real(width_ * width_));
}

// Finding them in the cache compares A with a copy.
double Costs::tables(int64_t chunk) const {
  return rates.per_call + (needs_.in_pieces ? rates.per_pieces : 0) + building(chunk) +
         real(problem_.groups) *
             (rates.per_timescale + rates.per_entry * real(problem_.size * problem_.size));
}

// To apply a power of A to one state. Where few states share it, reading it takes longer.
double Costs::powering(int64_t rows) const {
  const int64_t together = std::min(kScanRows, rows * problem_.channels / problem_.groups);
  return (rates.per_power_product + rates.per_power_read / real(together)) * power_ /
         real(needs_.lanes);
}

// To take one state through so many samples.
double Costs::carrying(int64_t rows, int64_t length, int64_t chunk) const {
  const int64_t chunks = ceil_div(length, chunk);
  const int64_t carries = chunks - (needs_.last_state || pass() == Pass::transposed ? 0 : 1);
  const int64_t powers = std::max<int64_t>(carries - (needs_.at_rest ? 1 : 0), 0);
  return rates.per_sequence + real(chunks) * rates.per_chunk +
         products(real(carries * chunk * width_)) + real(powers) * powering(rows);
}

// To build one channel's O. A few samples after a state are a piece of a stream, whose O is cached.
double Costs::readout(int64_t chunk) const {
  if (problem_.length < kPad && !needs_.at_rest && !needs_.backward && !needs_.matrices_change &&
      keeps_readout(problem_, {Algorithm::chunked, Pass::forward, chunk}))
    return rates.per_channel + rates.per_distant_byte * real(chunk * width_ * needs_.value_bytes);
  return rates.per_channel + rates.per_readout_product * real(chunk) * power_ / real(needs_.lanes);
}

double Costs::transposing(int64_t length) const {
  return needs_.channels_inner ? rates.per_transposed * real(length) / real(needs_.lanes) : 0;
}

// For all threads together.
double Costs::chunked(int64_t rows, int64_t length, int64_t chunk) const {
  double each = real(rows) * (carrying(rows, length, chunk) + transposing(length));
  if (needs_.outputs) {
    each += readout(chunk) + products(real(rows * ceil_div(length, chunk)) *
                                      (half_square(chunk) + real(chunk * problem_.size)));
  }
  const double passes = pass() == Pass::forward    ? 1
                        : pass() == Pass::reversed ? rates.reversed_pass
                                                   : rates.transposed_pass;
  return real(problem_.channels) * passes * each;
}

int64_t Costs::cheapest_chunk() const {
  if (!needs_.outputs) {
    // A longer chunk only saves on P, until W outgrows the cache or the signal.
    const int64_t least = width_ >= kLargeState ? kLargestChunk : kDirectChunk;
    const int64_t wanted = std::max(problem_.length / 4, std::min(problem_.length, least));
    return std::clamp(static_cast<int64_t>(std::bit_floor<uint64_t>(wanted)), kPad, kLargestChunk);
  }
  int64_t best = kPad;
  double least = kNever;
  for (int64_t chunk = kPad; chunk <= kLargestChunk && chunk / 2 < problem_.length; chunk *= 2) {
    const double cost = chunked(problem_.batch, problem_.length, chunk);
    if (cost < least) best = chunk, least = cost;
  }
  return best < kNarrowChunk && short_chunks_drift() ? kNarrowChunk : best;
}

// On a narrow band the power of A is far from the identity, so its rounding adds up over all the
// chunks that the memory spans. With an initial state, those include the chunks of earlier calls.
bool Costs::short_chunks_drift() const {
  const int64_t shortest = needs_.at_rest ? kLongMemory : kNarrowChunk;
  return problem_.length >= shortest && needs_.value_bytes == 4 && !needs_.triangular &&
         needs_.has_narrow_band(1 / real(kLongMemory));
}

Offer Costs::direct() const {
  const int64_t length = round_up(problem_.length, kPad);
  const int64_t chunk = std::min(static_cast<int64_t>(std::bit_ceil<uint64_t>(length)),
                                 width_ > kDirectChunk ? kLargestChunk : kDirectChunk);
  const Plan plan{Algorithm::direct, pass(), chunk};
  if (!needs_.outputs || problem_.length > kLongestDirect) return {plan, kNever};
  const int64_t chunks = ceil_div(length, chunk);
  const double listing = real(chunks) * rates.per_chunk + products(real(chunks * chunk * width_)) +
                         real(chunks - 1) * powering(1);
  const double row = rates.per_direct_product * half_square(length) / real(needs_.lanes) +
                     rates.per_direct_sequence + transposing(problem_.length) +
                     (needs_.last_state ? listing : 0);
  const double each = listing + real(problem_.batch) * row;
  const int64_t bytes = problem_.groups * chunk * width_ * needs_.value_bytes;  // of W
  const double reading = rates.per_distant_byte * real(std::max<int64_t>(bytes - kNearBytes, 0));
  return {plan, tables(chunk) + reading +
                    on_threads(real(problem_.channels) * each *
                                   (needs_.backward ? rates.reversed_pass : 1),
                               problem_.batch * problem_.channels)};
}

// The recurrent algorithm, with few states.
double Costs::in_lanes(const Problem& rows) const {
  const int64_t size = rows.size;
  const int64_t lanes = needs_.lanes;
  const int64_t rest = rows.channels % lanes;
  const int64_t whole = rows.channels / lanes * rows.batch;
  const VectorTasks tasks(rows, lanes);
  const int64_t shared = tasks.count() - whole;
  const int64_t of_A = needs_.triangular ? size * (size + 1) / 2 : size * size;
  const int64_t of_grad_A = needs_.needs_states || needs_.learns_dt ? size * size / 2 + size : 0;
  const double sample =
      rates.per_lane_sample + rates.per_lane_product * real(of_A + of_grad_A + 2 * size);
  const double copies =
      (needs_.channels_inner ? 0 : real(whole) * copying(rows, lanes, job())) +
      (rest > 0 && (!needs_.channels_inner || std::min(rows.batch, lanes / rest) > 1)
           ? real(shared) * copying(rows, rest, job())
           : 0);
  const int64_t states = (needs_.at_rest ? 0 : 1) + (needs_.last_state ? 1 : 0);
  const double work =
      real(rows.length) * (real(whole + shared) * sample +
                           rates.per_lane_copy * copies * (needs_.outputs ? 2 : 1)) +
      real(whole + shared) *
          (rates.per_lane_vector + 2 * sample + rates.per_lane_state * real(states * size * lanes));
  const double packing =
      rates.per_coefficient * real(std::max(rows.channels, lanes) * (size + 2) * (size + 2));
  return (needs_.backward ? rates.backward_in_lanes : 1) *
         (packing + on_threads(work, tasks.shares()));
}

// The same with more. Where A is being learned, it spares no tables, since backward needs them.
double Costs::few_samples() const {
  const double size = real(problem_.size);
  const double lanes = real(needs_.lanes * needs_.value_bytes / 8);
  const double entries = needs_.triangular ? size * (size + lanes) / 2 : size * size;
  const double each = rates.per_step_sample + rates.per_step_product * (entries + 7 * size) / lanes;
  const double reading = rates.per_step_entry * real(problem_.groups) * size * size;
  return building(chunk_) +
         on_threads(
             real(problem_.length) * (real(problem_.batch * problem_.channels) * each + reading),
             problem_.groups * problem_.batch);
}

Offer Costs::segmented(Algorithm inner) const {
  const bool is_recurrent = inner == Algorithm::recurrent;
  const int64_t threads = workers_for(
      problem_.threads, real(problem_.batch * problem_.channels * problem_.length * width_));
  // The rows that fill every thread's vectors, or its register tiles.
  const int64_t together =
      is_recurrent ? std::max<int64_t>(needs_.lanes / problem_.channels, 1) : kScanRows;
  const int64_t count = ceil_div(together * threads, problem_.batch);
  // An odd number of cache lines, or segments would compete for the same places in the cache.
  const int64_t length = is_recurrent ? (ceil_div(problem_.length, count * kPad) | 1) * kPad
                                      : round_up(ceil_div(problem_.length, count), chunk_);
  const Plan plan{Algorithm::segmented, offer(inner).plan.pass, chunk_, length, inner};
  if (count < 2) return {plan, kNever};
  Problem rows = problem_;
  rows.batch *= ceil_div(problem_.length, length);
  rows.length = length;
  const double passes =
      is_recurrent
          ? rates.per_call + rates.segmented_in_lanes * in_lanes(rows)
          : tables(chunk_) + rates.segmented_passes *
                                 on_threads(chunked(rows.batch, length, chunk_), rows.batch);
  const double squarings =
      real(problem_.groups) * 1.5 * static_cast<double>(std::bit_width<uint64_t>(length));
  const double linking =
      squarings * (rates.per_squaring + products(power_ * real(width_))) +
      rates.per_link_entry * real(rows.batch * rows.channels * (rows.size * rows.size + 30));
  return {plan, passes + linking * (needs_.backward ? 2 : 1)};
}

Job Costs::job() const {
  const bool keeps_taps = !needs_.backward && !needs_.matrices_change &&
                          keeps_readout(problem_, {Algorithm::partitioned, Pass::forward});
  return {needs_.outputs, needs_.backward,    needs_.channels_inner,
          needs_.lanes,   needs_.value_bytes, keeps_taps};
}

// The instructions for a vector of channels, with its last state and its initial one.
double Costs::partitioned(const ChannelVector& vector, const TapCosts& taps) const {
  const double share = real(vector.channels) / real(problem_.channels);
  const double sequences = real(problem_.batch * vector.channels);
  double total = 0;
  if (needs_.outputs)
    total += rates.per_partitioned_setup * vector.setup + rates.per_partitioned * vector.cost;
  if (vector.reach > kNearReach) total *= rates.distant_spectra;
  if (needs_.last_state) {
    const double lag = rates.per_lag_product * taps.lag + copying(problem_, vector.channels, job());
    total += real(vector.row_sets) * (rates.per_state_vector + real(vector.reach) * lag) +
             rates.per_state_product * sequences * taps.state / real(needs_.lanes);
    if (needs_.matrices_change && !needs_.has_timescale_taps)  // the responses are compressed anew
      total += share * real(problem_.groups) * 4 * products(1024 * (power_ + 128 * real(width_)));
  }
  if (needs_.at_rest) return total;
  const int64_t chunks = ceil_div(vector.reach, chunk_);
  double fading = sequences * (rates.per_sequence +
                               real(chunks) * (rates.per_chunk + powering(problem_.batch)));
  if (needs_.outputs) {
    fading += sequences * (products(real(chunks * chunk_ * width_)) + transposing(vector.reach)) +
              real(vector.channels) * readout(chunk_);
  }
  return total + share * rates.per_call + fading * rates.fading_pass * (needs_.learns_dt ? 2 : 1);
}

std::vector<ChannelOffer> Costs::partitioned(const TapProfile& taps) const {
  const Workload workload(problem_, taps, job());
  const TapCosts costs = taps.costs();
  std::vector<ChannelOffer> offers;
  double total = 0;
  int64_t tasks = 0;
  for (const ChannelVector& vector : workload.vectors()) {
    offers.push_back(
        {{vector.channel, vector.channel + vector.channels}, partitioned(vector, costs)});
    total += offers.back().time;
    tasks += vector.row_sets;
  }
  const double share = total > 0 ? on_threads(total, tasks) / total : 0;
  const bool has_tables = !needs_.has_timescale_taps || !needs_.at_rest;
  const double each =
      (has_tables ? tables(kDirectChunk) : rates.per_call) / real(problem_.channels);
  for (auto& [channels, time] : offers)
    time = share * time + each * real(channels.end - channels.begin);
  return offers;
}

bool Costs::partitioned_could_beat(double time) const {
  if (time < rates.per_call) return false;  // a step should not pay for the rest of this
  for (const ChannelOffer& offer : partitioned(BriefTaps())) time -= offer.time;
  return time > 0;
}

}  // namespace lagssm::cpu
