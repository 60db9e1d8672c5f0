// Where a convolution's taps come from, and where their gradient goes. Only the channels of one
// vector have theirs at a time.
#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/driver.h"
#include "lagssm/cpu/support/lanes.h"
#include "lagssm/cpu/tables/responses.h"

namespace lagssm::cpu {

/// A row of taps for each channel of a vector, or of their gradients.
template <typename T>
class TapRows {
 public:
  /// Rows have room for `lags` rounded up to this, which sources may write and find zeros in.
  static constexpr int64_t kGranule = 64;

  TapRows(int64_t channels, int64_t lags)
      : channels_(channels),
        lags_(lags),
        stride_(round_up(lags, kGranule) + kPad),  // an odd number of lines, for the transposes
        values_(Buffer<T>::zeros(channels * stride_)) {}

  int64_t channels() const { return channels_; }
  int64_t lags() const { return lags_; }
  int64_t bytes() const { return values_.size() * static_cast<int64_t>(sizeof(T)); }
  Rows<T> at(int64_t channel, int64_t lag = 0) const {
    return {values_ + (channel * stride_ + lag), stride_};
  }

  /// As `count` vectors, repeated for each row that shares one, and with zeros from `lags` on.
  void to_lanes(int64_t first, int64_t count, T* to) const {
    const int64_t lanes = primitives<T>().by_lane.lanes;
    const int64_t present = std::clamp<int64_t>(lags_ - first, 0, count);
    if (present < count || lanes % channels_ != 0) std::fill_n(to, count * lanes, T(0));
    for (int64_t lane = 0; present > 0 && lane + channels_ <= lanes; lane += channels_)
      primitives<T>().gather(present, channels_, {values_ + first, 1, stride_}, {to + lane, lanes});
  }

  /// The reverse, which sums over the rows that share a vector. It overwrites `from`.
  void from_lanes(int64_t first, int64_t count, Rows<T> from) {
    const int64_t lanes = primitives<T>().by_lane.lanes;
    const int64_t present = std::min(lags_ - first, count);
    for (int64_t lane = channels_; lane + channels_ <= lanes; lane += channels_) {
      for (int64_t j = 0; j < present; ++j)
        add_to(from.data + j * from.stride, from.data + j * from.stride + lane, channels_);
    }
    primitives<T>().gather(channels_, present, {from.data, 1, from.stride}, at(0, first));
  }

 private:
  int64_t channels_;
  int64_t lags_;
  int64_t stride_;
  Buffer<T> values_;
};

/// Multiply-adds, for the plan.
struct TapCosts {
  double tap = 0;      ///< to list one tap of one channel
  double channel = 0;  ///< and for each channel besides
  double lag = 0;      ///< for a last state, for each sample within reach
  double state = 0;    ///< and for each state besides
};

/// What the choice of an algorithm and of blocks needs to know of the taps.
class TapProfile {
 public:
  virtual ~TapProfile() = default;

  /// How many of a channel's taps count. The rest are zero, or add up to less than rounding.
  virtual int64_t reach(int64_t channel) const = 0;

  virtual TapCosts costs() const = 0;

  /// False if the taps may grow so much that the rounding error of late ones swamps early outputs.
  virtual bool bounded() const { return true; }
};

template <typename T>
class Taps : public TapProfile {
 public:
  /// Fills rows of zeros with the taps of the channels from `channel` on, less D.
  virtual void write(int64_t channel, const TapRows<T>& rows) const = 0;

  /// Adds to the gradients of what the taps were made from, other than D.
  virtual void learn(int64_t channel, const TapRows<T>& gradient,
                     const ReadoutSums<T>& sums) const = 0;
};

/// Taps that the caller gives, in the place of C: (channels, size).
template <typename T>
class GivenTaps : public Taps<T> {
 public:
  GivenTaps(const T* kernel, int64_t size, bool is_shared = false)
      : kernel_(kernel), size_(size), stride_(is_shared ? 0 : size) {}

  int64_t reach(int64_t /*channel*/) const override { return size_; }
  TapCosts costs() const override { return {.tap = 2}; }

  void write(int64_t channel, const TapRows<T>& rows) const override {
    primitives<T>().gather(rows.channels(), std::min(rows.lags(), size_),
                           {kernel_ + channel * stride_, stride_, 1}, rows.at(0));
  }

  void learn(int64_t channel, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const override {
    for (int64_t h = 0; sums.C != nullptr && h < gradient.channels(); ++h)
      add_to(sums.C + (channel + h) * size_, gradient.at(h).data, std::min(gradient.lags(), size_));
  }

 private:
  const T* kernel_;
  int64_t size_;
  int64_t stride_;
};

/// For each timescale, the taps of its channels.
template <typename T>
using TapSet = std::vector<std::shared_ptr<const TapRows<T>>>;

/// The impulse responses C A^j B, for any A whose powers are bounded. `kept` may have them listed.
template <typename T>
std::unique_ptr<Taps<T>> response_taps(const Problem& problem, ResponseSet<T> responses, const T* C,
                                       TapSet<T> kept = {});

}  // namespace lagssm::cpu
