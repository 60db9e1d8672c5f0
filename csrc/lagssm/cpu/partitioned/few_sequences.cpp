// Too few sequences would leave most lanes idle, so each is cut into blocks, which take a lane
// each. What a block gives itself is then the usual partitioned problem. What it gives to later
// blocks is the sum in partitioned.cpp, taken across the lanes.
#include <bit>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/partitioned/spectra.h"

namespace lagssm::cpu {
namespace {

template <typename T>
class LaneBlocks {
 public:
  /// The taps fit in one vector of blocks.
  LaneBlocks(int64_t length, int64_t taps)
      : length_(length),
        taps_(std::min(taps, length)),
        size_(static_cast<int64_t>(
            std::bit_ceil<uint64_t>(std::max<int64_t>(ceil_div(taps_, lanes_), 2 * kLeastBlock)))),
        vectors_(ceil_div(length, size_ * lanes_)) {}

  /// y may be strided, and is written only after u has been read.
  void convolve(const Threads& threads, Strided<const T> u, const T* taps, Strided<T> y) const {
    const Buffer<T> signal = to_lanes(u, length_, vectors_);
    const Buffer<T> within(signal.size());
    const Buffer<T> across(signal.size());
    run_workers(threads, workers_for(threads, 100.0 * static_cast<double>(length_)), 2,
                [&](const Share& share) {
                  if (share.begin == 0) convolve_within(signal, taps, within);
                  if (share.end == 2) convolve_across(signal, taps, across);
                });
    add_to(within.data(), across.data(), within.size());
    for (int64_t at = 0; at < within.size(); at += size_ * lanes_)
      simd_.gather(lanes_, size_, {within + at, 1, lanes_}, {across + at, size_});
    simd_.scatter(1, length_, {across.data(), 0}, {y.data, 0, y.row_stride});
  }

 private:
  Buffer<T> to_lanes(Strided<const T> from, int64_t count, int64_t vectors) const {
    Buffer<T> blocks(vectors * size_ * lanes_);
    const Buffer<T> flat(size_ * lanes_);
    for (int64_t at = 0; at < blocks.size(); at += flat.size()) {
      const int64_t present = std::min(count - at, flat.size());
      simd_.gather(1, present, {from.data + at * from.row_stride, 0, from.row_stride},
                   {flat.data(), 0});
      std::fill(flat + present, flat + flat.size(), T(0));
      simd_.gather(size_, lanes_, {flat.data(), 1, size_}, {blocks + at, lanes_});
    }
    return blocks;
  }

  void convolve_within(const Buffer<T>& signal, const T* taps, const Buffer<T>& out) const {
    const Problem blocks{
        .batch = vectors_, .length = size_, .channels = lanes_, .size = taps_, .groups = 1};
    partitioned_forward<T>(blocks, GivenTaps<T>(taps, taps_, /*is_shared=*/true),
                           {.u = {signal.data(), size_ * lanes_, lanes_, 1},
                            .y = {out.data(), size_ * lanes_, lanes_, 1}});
  }

  void convolve_across(const Buffer<T>& signal, const T* taps, const Buffer<T>& out) const {
    const BlockTransform<T> fourier(size_);
    const auto spectra = [&] { return Spectra<T>(size_, 1); };
    Lookahead idle = idle_lookahead();
    const Spectra<T> of_taps = spectra();
    {
      const Buffer<T> blocks = to_lanes({taps, 1, 0}, taps_, 1);
      blocks[0] = 0;  // lag 0 never leaves its block, and would only add its rounding error
      fourier.transform({blocks.data(), lanes_}, of_taps.at(0), idle);
    }
    const auto transform = [&](int64_t vector, const Spectra<T>& to) {
      fourier.transform({signal + vector * size_ * lanes_, lanes_}, to.at(0), idle);
    };
    Spectra<T> own = spectra();
    Spectra<T> earlier = vectors_ > 1 ? spectra() : Spectra<T>();
    transform(vectors_ - 1, own);
    for (int64_t vector = vectors_ - 1; vector >= 0; --vector, std::swap(own, earlier)) {
      if (vector > 0) transform(vector - 1, earlier);
      simd_.by_lane.convolve_lanes({size_, own.at(0),
                                    vector > 0 ? earlier.read(0) : Rows<const T>{}, of_taps.read(0),
                                    1 / static_cast<T>(size_)});
      fourier.restore(own.read(0), out + vector * size_ * lanes_, false, idle);
    }
  }

  const Primitives<T>& simd_ = primitives<T>();
  int64_t lanes_ = simd_.by_lane.lanes;
  int64_t length_;
  int64_t taps_;
  int64_t size_;
  int64_t vectors_;
};

}  // namespace

template <typename T>
void convolve_few_sequences(const Problem& problem, Forward<T> args) {
  const int64_t taps = problem.size;
  // The taps' gradient is itself a convolution, of the weights, reversed, with the whole signal.
  const bool learns_here = args.weights.data && args.grad_C && 8 * taps > problem.length;
  const Buffer<T> signal(learns_here ? problem.length : 0);
  const Buffer<T> gradient(signal.size());
  for (int64_t row = 0; row < problem.batch; ++row) {
    const int64_t length = problem.length_of(row);
    for (int64_t h = 0; length > 0 && h < problem.channels; ++h) {
      const Strided<const T> u = from_time(problem, args.u, row, 0, h);
      if (args.y.data)
        LaneBlocks<T>(length, taps)
            .convolve(problem.threads, u, args.C + h * taps, from_time(problem, args.y, row, 0, h));
      if (!learns_here) continue;
      Strided<const T> weights = from_time(problem, args.weights, row, length - 1, h);
      weights.row_stride *= -1;
      primitives<T>().gather(1, length, {u.data, 0, u.row_stride}, {signal.data(), 0});
      LaneBlocks<T>(length, length)
          .convolve(problem.threads, weights, signal.data(), {gradient + (length - 1), -1, 0});
      add_to(args.grad_C + h * taps, gradient.data(), std::min(taps, length));
    }
  }
  args.y = {};
  if (args.weights.data && !learns_here)
    partitioned_forward(problem, GivenTaps<T>(args.C, taps), args);
}

template decltype(convolve_few_sequences<float>) convolve_few_sequences;
template decltype(convolve_few_sequences<double>) convolve_few_sequences;

}  // namespace lagssm::cpu
