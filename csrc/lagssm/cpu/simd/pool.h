// Reads outputs from states and tallies them, a few samples at a time, so that they never leave the
// first-level cache.
#pragma once

#include "lagssm/cpu/simd/part_vector.h"

namespace lagssm::cpu::LAGSSM_ISA {

/// Integers as wide as T. A comparison gives -1 in each lane where it holds.
template <typename T>
using Counts = decltype(Vec<T>{} > Vec<T>{});

/// What a readout keeps from one run of samples to the next.
template <typename T>
struct Tally {
  LAGSSM_INLINE static Tally from(const T* kept) {
    const auto counts = [kept](int index) LAGSSM_INLINE {
      return __builtin_bit_cast(Counts<T>, load(kept + index * kLanes<T>));
    };
    return {load(kept), counts(1), counts(2), counts(3), counts(4), counts(5)};
  }

  LAGSSM_INLINE void keep(T* kept) const {
    const Counts<T> counts[kTallies - 1] = {above, stay, longest_stay, visits, wins};
    store(kept, excess);
    LAGSSM_UNROLL for (int index = 1; index < kTallies; ++index)
        store(kept + index * kLanes<T>, __builtin_bit_cast(Vec<T>, counts[index - 1]));
  }

  Vec<T> excess;  ///< the sum of output minus level, over the samples above the level
  Counts<T> above;
  Counts<T> stay;  ///< the samples since the output was last at or below the level
  Counts<T> longest_stay;
  Counts<T> visits;
  Counts<T> wins;
};

/// For each sample, a team's outputs and then the value that wins.
template <typename T, int N>
void read_team(const Pooling<T>& job, const T* team_C) {
  constexpr int64_t kStep = kLanes<T>;
  const T* state = job.states;
  T* out = job.scratch;
  const Vec<T> least_win = splat(job.least_win);
  for (int64_t t = job.samples; t > 0; --t, state += N * kStep, out += (kTeam + 1) * kStep) {
    const T* const C = opaque(team_C);  // or all of it would be copied to the stack first
    Vec<T> outputs[kTeam];
    LAGSSM_UNROLL for (int n = 0; n < N; ++n) {
      const Vec<T> value = load(state + n * kStep);
      LAGSSM_UNROLL for (int k = 0; k < kTeam; ++k) {
        const Vec<T> weight = load(C + (n * kTeam + k) * kStep);
        outputs[k] = n == 0 ? value * weight : outputs[k] + value * weight;
      }
    }
    Vec<T> largest = least_win;
    LAGSSM_UNROLL for (int k = 0; k < kTeam; ++k) {
      store(out + k * kStep, outputs[k]);
      largest = outputs[k] > largest ? outputs[k] : largest;
    }
    store(out + kTeam * kStep, largest);
  }
}

template <typename T>
void tally_readout(const Pooling<T>& job, int64_t readout) {
  constexpr int64_t kStep = kLanes<T>;
  T* const kept = job.tallies + readout * kTallies * kStep;
  Tally<T> tally = Tally<T>::from(kept);
  const Vec<T> level = load(job.levels + readout * kStep);
  const int64_t member = readout % kTeam * kStep;
  const T* team = job.scratch;
  Vec<T> excess{};  // summed apart, or a long row's total would swallow small terms
  _Pragma("GCC unroll 2") for (int64_t t = job.samples; t > 0; --t, team += (kTeam + 1) * kStep) {
    const Vec<T> output = load(team + member);
    const auto is_above = output > level;
    excess += is_above ? output - level : Vec<T>{};
    tally.above -= is_above;
    tally.stay = (tally.stay + 1) & is_above;
    tally.longest_stay = tally.stay > tally.longest_stay ? tally.stay : tally.longest_stay;
    tally.visits -= tally.stay == 1;
    tally.wins -= output == load(team + kTeam * kStep);
  }
  tally.excess += excess;
  tally.keep(kept);
}

template <typename T>
void add_pooled_samples(const Pooling<T>& job) {
  for (int64_t first = 0; first < job.readouts; first += kTeam) {
    with_constant<kFewStates>(job.size, [&](auto size) {
      read_team<T, decltype(size)::value>(job, job.C + first * job.size * kLanes<T>);
    });
    for (int64_t readout = first; readout < first + kTeam; ++readout) tally_readout(job, readout);
  }
}

template <typename T>
void summarize_tallies(const Summary<T>& job) {
  const FirstLanes<T> used(job.channels);
  const Vec<T> per_sample = load(job.per_sample);
  const auto real = [](Counts<T> count)
                        LAGSSM_INLINE { return __builtin_convertvector(count, Vec<T>); };
  for (int64_t readout = 0; readout < job.readouts; ++readout) {
    const Tally<T> tally = Tally<T>::from(job.tallies + readout * kTallies * kLanes<T>);
    const Vec<T> share = real(tally.above) * per_sample;
    const Vec<T> statistics[kStatistics] = {
        share, share > 0 ? tally.excess / real(tally.above) : share,
        real(tally.longest_stay) * per_sample, real(tally.visits) * per_sample,
        real(tally.wins) * per_sample};
    LAGSSM_UNROLL for (int index = 0; index < kStatistics; ++index) used.store(
        job.out.data + (index * job.readouts + readout) * job.out.stride, statistics[index]);
  }
}

}  // namespace lagssm::cpu::LAGSSM_ISA
