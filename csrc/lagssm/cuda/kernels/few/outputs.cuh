// Runs each chunk from its true state.
#pragma once

#include "lagssm/cuda/kernels/few/chunk.cuh"

namespace lagssm::cuda {

template <typename T, int Width>
Geometry geometry(const FewOutputs<T, Width>& args) {
  return {ceil_div(chunks_in(args.call.chunking), kWarp), kWarp, StagedTile<T>::kBytes};
}

template <typename T, int Width>
__global__ void kernel(FewOutputs<T, Width> args) {
  using Own = State<T, Width>;
  const FewCall<T, Width>& call = args.call;
  const int64_t index = block_index() * kWarp + thread_index();
  const FewChunk<T, Width> chunk(call, index);
  typename FewChunk<T, Width>::Stage stage{StagedTile<T>(0)};  // y takes the place of u
  const Vectors<T> states{args.states, static_cast<int>(call.chunking.problem.size)};
  Own state = chunk.exists ? Own::load(Vectors<T>{call.state.values, Width}, index) : Own();
  chunk.forwards([&](int first) {
    const Piece<T> u = chunk.read(call.u, stage, first);
    Piece<T> y{};
    state = chunk.advance(state, first, u, [&](int i, const Own& /*before*/, const Own& after) {
      y.values[i] = after.dot(chunk.C, chunk.D * u.values[i]);
      if (states.data != nullptr) after.store(states, chunk.place_of(first + i));
    });
    chunk.write(args.y, stage, first, y, chunk.ends_tile(first));
  });
  for (int position = chunk.count; states.data != nullptr && position < chunk.extent(); ++position)
    Own().store(states, chunk.place_of(position));
}

}  // namespace lagssm::cuda
