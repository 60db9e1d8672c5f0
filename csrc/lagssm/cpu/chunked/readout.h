// A channel's own tables, T and O, and the way back from their gradients to those of C and D.
#pragma once

#include "lagssm/cpu/tables/gradients.h"

namespace lagssm::cpu {

template <typename T>
class Readout {
 public:
  Readout(int64_t width, int64_t chunk);

  void build(const Tables<T>& tables, const T* C, T D);

  /// y = S O + U T for each chunk.
  void apply(const Tables<T>& tables, int64_t chunks, const T* starts, const T* inputs, T* outputs,
             Prefetch* prefetch) const;

  /// grad_u = grad_S' W^T + grad_y T^T for each chunk.
  void apply_adjoint(const Tables<T>& tables, int64_t chunks, const T* grad_ends, const T* grad_y,
                     T* grad_u, Prefetch* prefetch) const;

  /// Row j is C A^j, for j up to and including the chunk size: from row 1 on, this is O^T.
  const T* rows() const { return rows_.data(); }

 private:
  Buffer<T> rows_;
  Buffer<T> columns_;          // O
  Buffer<T> kernel_;           // zeros, then the first row of T
  Buffer<T> reversed_kernel_;  // the same backwards
};

/// Accumulates the gradients of one channel's T and O.
template <typename T>
class ReadoutGradient {
 public:
  ReadoutGradient(int64_t width, int64_t chunk);

  void add(const Tables<T>& tables, int64_t chunks, const T* starts, const T* inputs,
           const T* grad_y, Prefetch* prefetch);

  /// Adds to grad_C and grad_D, and to `shared` if that is not null, and starts afresh.
  void finish(const Tables<T>& tables, const Readout<T>& readout, T* grad_C, T* grad_D,
              TableGradients<T>* shared);

 private:
  Buffer<T> rows_;      // as Readout::rows
  Buffer<T> products_;  // the gradient of T's entries, with kPad zeros after each row
};

}  // namespace lagssm::cpu
