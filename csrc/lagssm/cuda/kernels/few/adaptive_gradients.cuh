// The gradient of a step pairs each state with its own gradient. As in gradients.cuh, a thread
// keeps the state before each piece, and on the way back recomputes one piece's states at a time.
#pragma once

#include "lagssm/cuda/kernels/few/adaptive.cuh"
#include "lagssm/cuda/kernels/few/gradients.cuh"

namespace lagssm::cuda {

template <typename T, int Width>
inline constexpr int kAdaptivePieces = AdaptiveCall<T, Width>::kLongestChunk / kPiece;

template <typename T, int Width>
Geometry geometry(const AdaptiveGradients<T, Width>& args) {
  return {
      ceil_div(chunks_in(args.call.chunking), kWarp), kWarp,
      3 * StagedTile<T>::kBytes + sizeof(T) * (kAdaptivePieces<T, Width> + kPiece) * Width * kWarp};
}

template <typename T, int Width>
__global__ void kernel(AdaptiveGradients<T, Width> args) {
  using Chunk = AdaptiveChunk<T, Width>;
  using Own = State<T, Width>;
  using Saved = SavedStates<T, Width, /*Tiles=*/3>;
  const AdaptiveCall<T, Width>& call = args.call;
  const int64_t index = block_index() * kWarp + thread_index();
  const Chunk chunk(call, index);
  typename Chunk::Stage u{StagedTile<T>(0)};
  typename Chunk::Stage steps{StagedTile<T>(1)};  // these two are replaced by gradients
  typename Chunk::Stage grad_y{StagedTile<T>(2)};
  const auto put_term = [&](int number, double value) {
    if (chunk.exists) args.terms[number * chunks_in(call.chunking) + index] = static_cast<T>(value);
  };

  typename Chunk::Split state = chunk.entering(call.state, /*is_dual=*/false);
  typename Chunk::Split grad_C;
  T grad_D = 0;
  chunk.forwards([&](int first) {
    Saved::put(first / kPiece, state.whole());
    const Piece<T> inputs = chunk.read(call.u, u, first);
    const Piece<T> grads = chunk.read(call.grad_y, grad_y, first);
    chunk.advance(state, first, inputs, chunk.steps(steps, first),
                  [&](int i, const auto& after, const Own& /*rest*/) {
                    grad_C.base.add(grads.values[i], after.whole());
                    grad_D += grads.values[i] * inputs.values[i];
                  });
  });
  const State<double, Width> of_C = chunk.in_legendre(grad_C, /*is_dual=*/false);
#pragma unroll
  for (int n = 0; n < Width; ++n) put_term(call.kOfC + n, of_C[n]);
  put_term(call.kOfD, grad_D);

  typename Chunk::Split gradient = chunk.entering(call.gradient, /*is_dual=*/true);
  T grad_log_dt = 0;
  chunk.backwards([&](int first) {
    const Piece<T> inputs = chunk.read(call.u, u, first);
    const Piece<T> scaled = chunk.steps(steps, first);
    typename Chunk::Split own{Saved::get(first / kPiece), {}};
    chunk.advance(own, first, inputs, scaled, [](int i, const auto& /*after*/, const Own& rest) {
      Saved::put(kAdaptivePieces<T, Width> + i, rest);
    });
    Piece<T> grad_u{};
    Piece<T> grad_steps{};
    chunk.retreat(gradient, first, chunk.read(call.grad_y, grad_y, first), scaled,
                  [&](int i, const Own& whole, T of_u) {
                    const T slope = BernsteinStep<Width, T>::slope(
                        whole.values, Saved::get(kAdaptivePieces<T, Width> + i).values, 0);
                    grad_u.values[i] = of_u;
                    grad_steps.values[i] = slope * chunk.scale;
                    grad_log_dt += slope * scaled.values[i];
                  });
    chunk.write(args.grad_u, grad_y, first, grad_u, first % kWarp == 0);
    chunk.write(args.grad_steps, steps, first, grad_steps, first % kWarp == 0);
  });
#pragma unroll
  for (int n = 0; n < Width; ++n) put_term(call.kOfB + n, grad_log_dt);
}

}  // namespace lagssm::cuda
