// The geometry of every launch. Kernels loop over their tasks, so a grid never has to be huge.
#include "lagssm/cuda/launch.h"

#include <torch/headeronly/util/BFloat16.h>
#include <torch/headeronly/util/Half.h>

#include <algorithm>
#include <stdexcept>

#include "lagssm/cuda/kernels/carry.cuh"
#include "lagssm/cuda/kernels/causal_product.cuh"
#include "lagssm/cuda/kernels/legs.cuh"
#include "lagssm/cuda/kernels/pack.cuh"
#include "lagssm/cuda/kernels/step.cuh"

namespace lagssm::cuda {
namespace {

constexpr int64_t kMostBlocks = 1 << 20;
constexpr int64_t kMostSharedBytes = int64_t{48} << 10;  // what every architecture grants unasked
constexpr int64_t kPackThreads = 128;

template <typename Shared, typename... Arguments>
void launch(void (*kernel)(Arguments...), int64_t tasks, int64_t threads, int64_t shared,
            Stream stream, std::type_identity_t<Arguments>... arguments) {
  const int64_t bytes = shared * static_cast<int64_t>(sizeof(Shared));
  if (bytes > kMostSharedBytes) throw std::length_error("lagssm: the state outgrew shared memory");
  launch_kernel(kernel, static_cast<unsigned>(std::min(tasks, kMostBlocks)),
                static_cast<unsigned>(threads), static_cast<size_t>(bytes), stream, arguments...);
}

int64_t threads_for(int64_t size) { return std::min<int64_t>(round_up(size, 32), 256); }

void launch_legs(void (*kernel)(Legs), Stream stream, const Legs& args) {
  const int64_t size = args.problem.size;
  launch<double>(legs_rule_kernel, ceil_div(size, kLegsThreads), kLegsThreads, 0, stream, args.rule,
                 static_cast<int>(size));
  launch<double>(kernel, args.problem.batch * args.problem.channels, kLegsThreads,
                 3 * size + int64_t{kLegsThreads} * kLegsStride, stream, args);
}

}  // namespace

template <typename Io, typename T>
void pack(Stream stream, const Slots& slots, Signal<const Io> signal, T* packed) {
  launch<T>(pack_kernel<Io, T>, square_count(slots), kPackThreads, kSquare * kSquareStride, stream,
            slots, signal, packed);
}

template <typename Io, typename T>
void unpack(Stream stream, const Slots& slots, const T* packed, Signal<Io> signal) {
  launch<T>(unpack_kernel<Io, T>, square_count(slots), kPackThreads, kSquare * kSquareStride,
            stream, slots, packed, signal);
}

template <typename T>
void causal_product(Stream stream, const Slots& slots, const T* kernels, const T* in, T* out,
                    bool reversed) {
  launch<T>(causal_product_kernel<T>, slots.count() * causal_tasks_per_slot(slots), kChunk,
            (1 + kCausalChunks) * kChunk, stream, slots, kernels, in, out, reversed);
}

template <typename T>
void carry(Stream stream, const Carry<T>& args) {
  const int64_t size = args.transition.size;
  launch<T>(carry_kernel<T>, args.transition.groups * carry_tasks_per_group(args),
            threads_for(size), 2 * kBlockLanes<T> * size, stream, args);
}

template <typename T>
void all_states(Stream stream, const AllStates<T>& args) {
  const int64_t size = args.transition.size;
  launch<T>(all_states_kernel<T>, args.transition.groups * states_tasks_per_group<T>(args.slots),
            threads_for(size), 2 * kBlockLanes<T> * size, stream, args);
}

template <typename T>
void step(Stream stream, const Step<T>& args) {
  launch<double>(step_kernel<T>, args.problem.batch * args.problem.channels, kStepThreads,
                 kStepThreads * (kStepThreads + 1), stream, args);
}

void legs_forward(Stream stream, const Legs& args) {
  launch_legs(legs_forward_kernel, stream, args);
}

void legs_backward(Stream stream, const Legs& args) {
  launch_legs(legs_backward_kernel, stream, args);
}

template void pack(Stream, const Slots&, Signal<const double>, double*);
template void pack(Stream, const Slots&, Signal<const float>, float*);
template void pack(Stream, const Slots&, Signal<const c10::Half>, float*);
template void pack(Stream, const Slots&, Signal<const c10::BFloat16>, float*);
template void unpack(Stream, const Slots&, const double*, Signal<double>);
template void unpack(Stream, const Slots&, const float*, Signal<float>);
template void unpack(Stream, const Slots&, const float*, Signal<c10::Half>);
template void unpack(Stream, const Slots&, const float*, Signal<c10::BFloat16>);
template void causal_product(Stream, const Slots&, const float*, const float*, float*, bool);
template void causal_product(Stream, const Slots&, const double*, const double*, double*, bool);
template void carry(Stream, const Carry<float>&);
template void carry(Stream, const Carry<double>&);
template void all_states(Stream, const AllStates<float>&);
template void all_states(Stream, const AllStates<double>&);
template void step(Stream, const Step<float>&);
template void step(Stream, const Step<double>&);

}  // namespace lagssm::cuda
