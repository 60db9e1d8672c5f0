// Sums each chunk's terms of the gradients of C, D, B and A, in a fixed order.
#pragma once

#include "lagssm/cuda/kernels/few/walk.cuh"

namespace lagssm::cuda {

/// A block sums one term for a few neighbouring *owners*, so that it reads whole sectors. Owners
/// are the channels for C and D, and the timescales for A and B.
struct SumBlocks {
  LAGSSM_HOST_DEVICE SumBlocks(const Problem& problem, int64_t owners, int64_t terms)
      : owners(owners), terms(terms) {
    while (owners == problem.channels && together < 8 && together < owners) together *= 2;
  }

  LAGSSM_HOST_DEVICE int64_t count() const { return ceil_div(owners, together) * terms; }

  int64_t owners;
  int64_t terms;
  int together = 1;
};

LAGSSM_HOST_DEVICE inline SumBlocks readout_blocks(const Problem& problem) {
  return {problem, problem.channels, problem.size + 1};
}

LAGSSM_HOST_DEVICE inline SumBlocks matrix_blocks(const Problem& problem) {
  return {problem, problem.groups, problem.size * (problem.size + 1)};
}

template <typename T, int Width>
Geometry geometry(const FewSums<T, Width>& args) {
  const Problem& problem = args.chunking.problem;
  const bool learns_matrices = args.grad_A != nullptr || args.grad_B != nullptr;
  const int64_t longest = std::max(learns_matrices ? chunks_in(args.chunking) / problem.groups : 0,
                                   args.chunking.items() * readout_blocks(problem).together);
  int threads = kWarp;
  while (threads < 256 && threads < longest / 16) threads *= 2;
  return {readout_blocks(problem).count() + (learns_matrices ? matrix_blocks(problem).count() : 0),
          threads, sizeof(double) * threads};
}

/// The sum of one term over all items and some channels. The first `together` threads get theirs.
template <typename T, int Width>
__device__ double sum_of_term(const FewSums<T, Width>& args, int64_t term, int64_t first,
                              int64_t count, int together) {
  const T* const values = args.terms + term * chunks_in(args.chunking) + first;
  double* const sums = shared_memory<double>();
  double sum = 0;
  for (int64_t i = thread_index() / together; i < args.chunking.items() * count;
       i += block_size() / together)
    sum += values[i / count * args.chunking.problem.channels + i % count];
  for (int half = block_size() / 2; half >= together; half /= 2) {
    if (thread_index() >= half && thread_index() < 2 * half) sums[thread_index()] = sum;
    __syncthreads();
    if (thread_index() < half) sum += sums[thread_index() + half];
  }
  return sum;
}

template <typename T, int Width>
__global__ void kernel(FewSums<T, Width> args) {
  using Call = FewCall<T, Width>;
  const Problem& problem = args.chunking.problem;
  const int64_t size = problem.size;
  const bool is_readout = block_index() < readout_blocks(problem).count();
  const SumBlocks blocks = is_readout ? readout_blocks(problem) : matrix_blocks(problem);
  const int64_t block = block_index() - (is_readout ? 0 : readout_blocks(problem).count());
  const int64_t owner = block / blocks.terms * blocks.together + thread_index() % blocks.together;
  const bool exists = owner < blocks.owners;
  // Column `size` is D beside a row of C, or B beside a row of A.
  const int64_t row = block % blocks.terms / (size + 1);
  const int64_t column = block % (size + 1);
  const bool is_beside = column == size;
  if (is_readout) {
    T* const result = is_beside ? args.grad_D : args.grad_C;
    if (result == nullptr) return;
    const double sum = sum_of_term(args, is_beside ? Call::kOfD : Call::kOfC + column, owner,
                                   exists ? 1 : 0, blocks.together);
    if (exists && thread_index() < blocks.together)
      result[is_beside ? owner : owner * size + column] = static_cast<T>(sum);
    return;
  }
  double* const result = is_beside ? args.grad_B : args.grad_A;
  if (result == nullptr) return;
  const int64_t first = problem.first_channel(owner);
  const double sum =
      sum_of_term(args, is_beside ? Call::kOfB + row : Call::kOfA + row * Width + column, first,
                  exists ? problem.first_channel(owner + 1) - first : 0, blocks.together);
  const int64_t own = owner * size + row;
  if (exists && thread_index() < blocks.together)
    result[is_beside ? own : own * size + column] = sum;
}

}  // namespace lagssm::cuda
