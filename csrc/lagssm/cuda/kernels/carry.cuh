// The recurrence itself. A block steps a few independent lanes that share a matrix, each thread
// owning some entries of their states, which alternate between two halves of shared memory.
#pragma once

#include "lagssm/cuda/kernels/threads.cuh"

namespace lagssm::cuda {

/// As many as keep two copies of the largest state within 48 KB.
template <typename T>
inline constexpr int kBlockLanes = 16 / sizeof(T);

/// `Lane` has `load(n)`, `input(i, n)` and `visit(i, n, before, after)`, and says how many `steps`
/// it takes.
template <typename T, typename Lane>
__device__ void run_lanes(const Transition<T>& transition, int64_t group,
                          const Lane (&lanes)[kBlockLanes<T>], int64_t most) {
  const int size = static_cast<int>(transition.size);
  const T* const matrix = transition.matrix + group * size * size;
  T* current = shared_memory<T>();
  T* next = current + kBlockLanes<T> * size;
  for (int n = thread_index(); n < size; n += block_size()) {
#pragma unroll
    for (int l = 0; l < kBlockLanes<T>; ++l)
      current[l * size + n] = lanes[l].steps > 0 ? lanes[l].load(n) : T(0);
  }
  __syncthreads();
  for (int64_t i = 0; i < most; ++i) {
    for (int n = thread_index(); n < size; n += block_size()) {
      T sums[kBlockLanes<T>] = {};
      for (int m = 0; m < size; ++m) {
        const T entry = matrix[m * size + n];
#pragma unroll
        for (int l = 0; l < kBlockLanes<T>; ++l) sums[l] += current[l * size + m] * entry;
      }
      const T diagonal = transition.diagonal[group * size + n];
#pragma unroll
      for (int l = 0; l < kBlockLanes<T>; ++l) {
        const T before = current[l * size + n];
        const bool active = i < lanes[l].steps;
        const T after = active ? (sums[l] + lanes[l].input(i, n)) + diagonal * before : before;
        next[l * size + n] = after;
        if (active) lanes[l].visit(i, n, before, after);
      }
    }
    __syncthreads();
    T* const spent = current;
    current = next;
    next = spent;
  }
}

/// One segment of one sequence.
template <typename T>
struct CarryLane {
  int64_t steps;
  T* values;
  int64_t stride;
  const T* start;
  T* end;
  typename Carry<T>::Keep keep;

  __device__ T load(int n) const { return start != nullptr ? start[n] : T(0); }
  __device__ T input(int64_t i, int n) const { return values[i * stride + n]; }
  __device__ void visit(int64_t i, int n, T before, T after) const {
    using Keep = typename Carry<T>::Keep;
    if (keep != Keep::nothing) values[i * stride + n] = keep == Keep::before ? before : after;
    if (i + 1 == steps) end[n] = after;
  }
};

template <typename T>
LAGSSM_HOST_DEVICE int64_t carry_tasks_per_group(const Carry<T>& args) {
  return ceil_div(args.sequences * ceil_div(args.count, args.segment), kBlockLanes<T>);
}

template <typename T>
__global__ void carry_kernel(Carry<T> args) {
  const int64_t size = args.transition.size;
  const int64_t segments = ceil_div(args.count, args.segment);
  const int64_t per_group = carry_tasks_per_group(args);
  for (int64_t task = blockIdx.x; task < args.transition.groups * per_group; task += gridDim.x) {
    const int64_t group = task / per_group;
    CarryLane<T> lanes[kBlockLanes<T>] = {};
#pragma unroll
    for (int l = 0; l < kBlockLanes<T>; ++l) {
      const int64_t in_group = task % per_group * kBlockLanes<T> + l;
      if (in_group >= args.sequences * segments) continue;
      const int64_t lane = group * args.sequences * segments + in_group;
      const int64_t done = lane % segments * args.segment;
      const int64_t first =
          lane / segments * args.count + (args.reversed ? args.count - 1 - done : done);
      lanes[l] = {args.count - done < args.segment ? args.count - done : args.segment,
                  args.values + first * size,
                  args.reversed ? -size : size,
                  args.starts != nullptr ? args.starts + lane * size : nullptr,
                  args.ends + lane * size,
                  args.keep};
    }
    run_lanes(args.transition, group, lanes, args.count < args.segment ? args.count : args.segment);
  }
}

/// One chunk of one sequence.
template <typename T>
struct StatesLane {
  int64_t steps;
  int64_t within;  ///< how many of them come before the row's end
  const T* B;
  const T* inputs;
  const T* start;
  T* states;
  int64_t stride;

  __device__ T load(int n) const { return start[n]; }
  __device__ T input(int64_t i, int n) const { return inputs[i] * B[n]; }
  __device__ void visit(int64_t i, int n, T /*before*/, T after) const {
    states[i * stride + n] = i < within ? after : T(0);
  }
};

template <typename T>
LAGSSM_HOST_DEVICE int64_t states_tasks_per_group(const Slots& slots) {
  return ceil_div(slots.per_group * slots.problem.batch * slots.chunks, kBlockLanes<T>);
}

template <typename T>
__global__ void all_states_kernel(AllStates<T> args) {
  const Problem& problem = args.slots.problem;
  const int64_t chunks = args.slots.chunks;
  const int64_t group_lanes = args.slots.per_group * problem.batch * chunks;
  const int64_t per_group = states_tasks_per_group<T>(args.slots);
  for (int64_t task = blockIdx.x; task < problem.groups * per_group; task += gridDim.x) {
    const int64_t group = task / per_group;
    StatesLane<T> lanes[kBlockLanes<T>] = {};
#pragma unroll
    for (int l = 0; l < kBlockLanes<T>; ++l) {
      const int64_t in_group = task % per_group * kBlockLanes<T> + l;
      if (in_group >= group_lanes) continue;
      const int64_t lane = group * group_lanes + in_group;
      const int64_t channel = args.slots.channel_of(lane / chunks / problem.batch);
      const int64_t row = lane / chunks % problem.batch;
      const int64_t time = lane % chunks * kChunk;
      if (channel < 0 || time >= problem.length) continue;
      lanes[l] = {
          problem.length - time < kChunk ? problem.length - time : kChunk,
          problem.length_of(row) - time,
          args.B + group * problem.size,
          args.inputs + lane * kChunk,
          args.starts + lane * problem.size,
          args.states + ((row * problem.length + time) * problem.channels + channel) * problem.size,
          problem.channels * problem.size};
    }
    run_lanes(args.transition, group, lanes, problem.length < kChunk ? problem.length : kChunk);
  }
}

}  // namespace lagssm::cuda
