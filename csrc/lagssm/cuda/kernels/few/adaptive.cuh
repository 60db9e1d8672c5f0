// The kernels for an AdaptiveCall. Within a chunk, the state is the one that entered it plus an
// offset, or small steps would stall it.
#pragma once

#include "lagssm/cuda/kernels/few/carry.cuh"

namespace lagssm::cuda {

template <typename T, int Width>
class AdaptiveChunk : public ChunkWalk<T, Width> {
  using Walk = ChunkWalk<T, Width>;
  using Step = BernsteinStep<Width, T>;

 public:
  using Own = State<T, Width>;
  using Stage = typename Walk::Stage;
  using Walk::C, Walk::count, Walk::exists;

  /// A state or its gradient, in the Bernstein basis.
  struct Split {
    __device__ Own whole() const {
      Own sum = base;
      sum.add(1, offset);
      return sum;
    }

    Own base;
    Own offset;
  };

  __device__ AdaptiveChunk(const AdaptiveCall<T, Width>& call, int64_t index)
      : Walk(call, index), own_(call), index_(index) {
    C = entered(C, /*is_dual=*/true).base;
    if (call.log_dt.data == nullptr) return;
    const int64_t group = this->problem().group_of(this->channel);
    scale = static_cast<T>(exp(call.log_dt.is_double
                                   ? static_cast<const double*>(call.log_dt.data)[group]
                                   : static_cast<const float*>(call.log_dt.data)[group]));
  }

  __device__ Split entering(const Carried<T>& carried, bool is_dual) const {
    return entered(exists ? Own::load(Vectors<T>{carried.values, Width}, index_) : Own(), is_dual);
  }

  __device__ State<double, Width> in_legendre(const Split& split, bool is_dual) const {
    State<double, Width> values;
#pragma unroll
    for (int n = 0; n < Width; ++n) values[n] = double{split.base[n]} + split.offset[n];
    own_.basis.leave(values.values, is_dual);
    return values;
  }

  /// The scaled steps of a piece. Those past the row's end are 0.
  __device__ Piece<T> steps(Stage& stage, int first) const {
    Piece<T> piece = this->read(own_.steps, stage, first);
#pragma unroll
    for (int i = 0; i < kPiece; ++i)
      piece.values[i] = first + i < count ? least<T>(kLongestStep, scale * piece.values[i]) : 0;
    return piece;
  }

  /// Runs a piece, and calls visit(i, the state after sample i, its rest).
  template <typename Visit>
  __device__ void advance(Split& state, int first, const Piece<T>& u, const Piece<T>& steps,
                          const Visit& visit) const {
    const unsigned resets = this->resets_from(first);
#pragma unroll
    for (int i = 0; i < kPiece; ++i) {
      if (first + i >= count) break;
      if ((resets >> i & 1) != 0) state = {};
      Own rest;
      step_of(steps.values[i])
          .advance(state.base.values, state.offset.values, u.values[i], rest.values);
      visit(i, state, rest);
    }
  }

  /// The transpose. It calls visit(i, the gradient of the state after sample i, that of u).
  template <typename Visit>
  __device__ void retreat(Split& gradient, int first, const Piece<T>& grad_y, const Piece<T>& steps,
                          const Visit& visit) const {
    const unsigned resets = this->resets_from(first);
#pragma unroll
    for (int i = kPiece - 1; i >= 0; --i) {
      if (first + i >= count) continue;
      gradient.offset.add(grad_y.values[i], C);
      const Own whole = gradient.whole();
      const T of_u = step_of(steps.values[i]).retreat(whole.values, gradient.offset.values);
      visit(i, whole, of_u + this->D * grad_y.values[i]);
      if ((resets >> i & 1) != 0) gradient = {};
    }
  }

  T scale = 1;

 private:
  static __device__ Step step_of(T step) { return Step(static_cast<T>(-expm1(-step))); }

  __device__ Split entered(const Own& legendre, bool is_dual) const {
    double values[Width];
#pragma unroll
    for (int n = 0; n < Width; ++n) values[n] = legendre[n];
    own_.basis.enter(values, is_dual);
    Split split;
#pragma unroll
    for (int n = 0; n < Width; ++n) {
      split.base[n] = static_cast<T>(values[n]);
      split.offset[n] = static_cast<T>(values[n] - split.base[n]);
    }
    return split;
  }

  const AdaptiveCall<T, Width>& own_;
  int64_t index_;
};

template <typename T, int Width>
Geometry geometry(const AdaptivePush<T, Width>& args) {
  return {ceil_div(chunks_in(args.call.chunking), kWarp), kWarp, 2 * StagedTile<T>::kBytes};
}

template <typename T, int Width>
__global__ void kernel(AdaptivePush<T, Width> args) {
  using Chunk = AdaptiveChunk<T, Width>;
  const AdaptiveCall<T, Width>& call = args.call;
  const int64_t index = block_index() * kWarp + thread_index();
  const Chunk chunk(call, index);
  const auto ignore = [](const auto&...) {};
  typename Chunk::Stage steps{StagedTile<T>(1)};
#pragma unroll
  for (int pass = 0; pass < 2; ++pass) {
    const bool is_dual = pass == 1;
    const Vectors<T> values{is_dual ? call.gradient.values : call.state.values, Width};
    if (values.data == nullptr) continue;
    typename Chunk::Stage signal{StagedTile<T>(0)};
    typename Chunk::Split value;
    double elapsed = 0;
    const auto timed = [&](int first) {
      const Piece<T> piece = chunk.steps(steps, first);
      T sum = 0;
#pragma unroll
      for (const T step : piece.values) sum += step;
      elapsed += sum;
      return piece;
    };
    if (is_dual) {
      chunk.backwards([&](int first) {
        const Piece<T> grad_y = chunk.read(call.grad_y, signal, first);
        chunk.retreat(value, first, grad_y, timed(first), ignore);
      });
    } else {
      chunk.forwards([&](int first) {
        const Piece<T> u = chunk.read(call.u, signal, first);
        chunk.advance(value, first, u, timed(first), ignore);
      });
    }
    if (!chunk.exists) continue;
    chunk.in_legendre(value, is_dual).store(values, index);
    call.elapsed[index] = elapsed;
  }
  chunk.note_resets();
}

template <typename T, int Width>
__device__ double elapsed_in(const AdaptiveCall<T, Width>& call, int64_t item, int64_t channel) {
  return call.elapsed[item * call.chunking.problem.channels + channel];
}

template <typename T, int Width>
__device__ void fade(const AdaptiveCall<T, Width>& call, int64_t /*channel*/,
                     State<double, Width>& value, double elapsed, bool is_gradient) {
  if (elapsed != 0) call.basis.fade(value.values, elapsed, is_gradient);
}

template <typename T, int Width>
Geometry geometry(const AdaptiveCarry<T, Width>& args) {
  return carry_geometry<T, Width>(args.call);
}

template <typename T, int Width>
__global__ void kernel(AdaptiveCarry<T, Width> args) {
  carry_runs<T, Width>(args.call);
}

template <typename T, int Width>
Geometry geometry(const AdaptiveOutputs<T, Width>& args) {
  return {ceil_div(chunks_in(args.call.chunking), kWarp), kWarp, 2 * StagedTile<T>::kBytes};
}

template <typename T, int Width>
__global__ void kernel(AdaptiveOutputs<T, Width> args) {
  using Chunk = AdaptiveChunk<T, Width>;
  const Chunk chunk(args.call, block_index() * kWarp + thread_index());
  typename Chunk::Stage signal{StagedTile<T>(0)};  // y takes the place of u
  typename Chunk::Stage steps{StagedTile<T>(1)};
  typename Chunk::Split state = chunk.entering(args.call.state, /*is_dual=*/false);
  chunk.forwards([&](int first) {
    const Piece<T> u = chunk.read(args.call.u, signal, first);
    Piece<T> y{};
    chunk.advance(state, first, u, chunk.steps(steps, first),
                  [&](int i, const auto& after, const auto& /*rest*/) {
                    y.values[i] = after.whole().dot(chunk.C, chunk.D * u.values[i]);
                  });
    chunk.write(args.y, signal, first, y, chunk.ends_tile(first));
  });
}

}  // namespace lagssm::cuda
