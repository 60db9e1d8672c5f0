// The taps of learned timescales, and their last state, from the response in continuous time.
#pragma once

#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/timescales/continuous_response.h"

namespace lagssm::cpu {

template <typename T>
class TimescaleTaps : public Taps<T> {
 public:
  TimescaleTaps(const Problem& problem, std::shared_ptr<const ContinuousResponse> response,
                const double* dt, const T* C);

  /// Whether the response serves every timescale. If not, nothing else may be called.
  bool bounded() const override { return bounded_; }

  int64_t reach(int64_t channel) const override;
  TapCosts costs() const override;
  void write(int64_t channel, const TapRows<T>& rows) const override;
  void learn(int64_t channel, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const override;

  /// The last states from rest, of `part`'s own channels.
  void encode(const Problem& part, const Signal<const T>& u, T* final) const;

 private:
  double dt_of(int64_t channel) const { return dt_[problem_.group_of(channel)]; }

  /// The columns of the series that so many lags of these channels touch.
  int64_t columns_for(int64_t channel, int64_t channels, int64_t lags) const;

  /// For each channel and each of its `rows`, the sum over the lags of its weights times the first
  /// `outputs` rows of the series, as the taps are made of them.
  Buffer<double> weighted_sums(int64_t channel, int64_t channels, int64_t rows, int64_t lags,
                               Rows<const T> weights, int64_t outputs) const;

  Problem problem_;
  std::shared_ptr<const ContinuousResponse> response_;
  int64_t size_;  // of the memory, which leaves out foh's previous sample
  const double* dt_;
  const T* C_;
  bool bounded_;
};

}  // namespace lagssm::cpu
