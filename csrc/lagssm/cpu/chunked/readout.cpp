#include "lagssm/cpu/chunked/readout.h"

#include "lagssm/cpu/support/causality.h"

namespace lagssm::cpu {
namespace {

// out = states * state_table + signal * toeplitz, kept causal in the given direction.
template <typename T>
void read_chunks(const Tables<T>& tables, int64_t chunks, const T* states, const T* state_table,
                 const T* signal, const T* first_row, Direction direction, T* out,
                 Prefetch* prefetch) {
  const int64_t chunk = tables.chunk;
  const auto product = [&](int64_t rows, const T* from_states, const T* from_signal, T* to) {
    primitives<T>().multiply({.rows = rows,
                              .depth = tables.size,
                              .columns = chunk,
                              .left = {from_states, tables.width},
                              .right = {state_table, chunk},
                              .out = {to, chunk},
                              .prefetch = prefetch});
    // Each row of a Toeplitz matrix is the one above, moved on by one.
    primitives<T>().multiply(
        {.rows = rows,
         .depth = chunk,
         .columns = chunk,
         .left = {from_signal, chunk},
         .right = {first_row, -1},
         .out = {to, chunk},
         .accumulate = true,
         .shape = direction == Direction::forward ? Shape::upper : Shape::lower,
         .prefetch = prefetch});
  };
  product(chunks, states, signal, out);
  for (int64_t c = 0; c < chunks; ++c) {
    keep_causal(chunk, direction, signal + c * chunk, out + c * chunk,
                [&](const T* clean, T* repaired) {
                  // All the chunks again, since a register tile's height decides the order of its
                  // sums.
                  const Buffer<T> inputs(chunks * chunk);
                  const Buffer<T> outputs(chunks * chunk);
                  std::copy_n(signal, chunks * chunk, inputs.data());
                  std::copy_n(clean, chunk, inputs + c * chunk);
                  product(chunks, states, inputs.data(), outputs.data());
                  std::copy_n(outputs + c * chunk, chunk, repaired);
                });
  }
}

}  // namespace

template <typename T>
Readout<T>::Readout(int64_t width, int64_t chunk)
    : rows_((chunk + 1) * width),
      columns_(width * chunk),
      kernel_(Buffer<T>::zeros(2 * chunk)),
      reversed_kernel_(Buffer<T>::zeros(2 * chunk)) {
  std::fill_n(rows_.data(), width, T(0));
}

template <typename T>
void Readout<T>::build(const Tables<T>& tables, const T* C, T D) {
  const Primitives<T>& simd = primitives<T>();
  const int64_t width = tables.width;
  const int64_t chunk = tables.chunk;
  std::copy_n(C, tables.size, rows_.data());
  T* const powers = rows_ + width;
  tables.retreat(0, 1, {rows_.data(), width}, {powers, width}, false);
  for (int level = 0; level < tables.top(); ++level) {
    tables.retreat(level, 1 << level, {powers, width}, {powers + (width << level), width}, false);
  }
  simd.gather(width, chunk, {powers, 1, width}, {columns_.data(), chunk});

  simd.multiply({.rows = 1,
                 .depth = tables.size,
                 .columns = chunk,
                 .left = {C, 0},
                 .right = {tables.inputs_transposed.data(), chunk},
                 .out = {reversed_kernel_.data(), 0}});
  reversed_kernel_[chunk - 1] += D;
  simd.gather(1, chunk, {reversed_kernel_ + (chunk - 1), 0, -1}, {kernel_ + chunk, 0});
}

template <typename T>
void Readout<T>::apply(const Tables<T>& tables, int64_t chunks, const T* starts, const T* inputs,
                       T* outputs, Prefetch* prefetch) const {
  if (inputs == nullptr) {
    return primitives<T>().multiply({.rows = chunks,
                                     .depth = tables.size,
                                     .columns = tables.chunk,
                                     .left = {starts, tables.width},
                                     .right = {columns_.data(), tables.chunk},
                                     .out = {outputs, tables.chunk},
                                     .accumulate = true,
                                     .prefetch = prefetch});
  }
  read_chunks(tables, chunks, starts, columns_.data(), inputs, kernel_ + tables.chunk,
              Direction::forward, outputs, prefetch);
}

template <typename T>
void Readout<T>::apply_adjoint(const Tables<T>& tables, int64_t chunks, const T* grad_ends,
                               const T* grad_y, T* grad_u, Prefetch* prefetch) const {
  read_chunks(tables, chunks, grad_ends, tables.inputs_transposed.data(), grad_y,
              reversed_kernel_ + (tables.chunk - 1), Direction::backward, grad_u, prefetch);
}

template <typename T>
ReadoutGradient<T>::ReadoutGradient(int64_t width, int64_t chunk)
    : rows_(Buffer<T>::zeros((chunk + 1) * width)),
      products_(Buffer<T>::zeros((chunk + 1) * (chunk + kPad))) {}

template <typename T>
void ReadoutGradient<T>::add(const Tables<T>& tables, int64_t chunks, const T* starts,
                             const T* inputs, const T* grad_y, Prefetch* prefetch) {
  const int64_t width = tables.width;
  const int64_t chunk = tables.chunk;
  add_outer_products<T>(chunks, chunk, width, {grad_y, chunk}, {starts, width},
                        {rows_ + width, width}, prefetch);
  if (inputs == nullptr) return;
  const int64_t stride = chunk + kPad;
  for (int64_t i = 0; i < chunk; i += kPad) {  // only the blocks on and above the diagonal
    add_outer_products<T>(chunks, kPad, chunk - i, {inputs + i, chunk}, {grad_y + i, chunk},
                          {products_ + (i * stride + i), stride}, prefetch);
  }
}

template <typename T>
void ReadoutGradient<T>::finish(const Tables<T>& tables, const Readout<T>& readout, T* grad_C,
                                T* grad_D, TableGradients<T>* shared) {
  const Primitives<T>& simd = primitives<T>();
  const int64_t width = tables.width;
  const int64_t chunk = tables.chunk;

  // Undo the doubling of Readout::build, down to row 0, which is C.
  const auto undo = [&](int level, int64_t count, int64_t from, int64_t to) {
    if (shared != nullptr) {
      shared->add_power(level, count, {readout.rows() + from * width, width},
                        {rows_ + to * width, width});
    }
    tables.advance(level, count, {rows_ + to * width, width}, {rows_ + from * width, width}, true);
  };
  for (int level = tables.top() - 1; level >= 0; --level)
    undo(level, 1 << level, 1, 1 + (1 << level));
  undo(0, 1, 0, 1);

  // A stride one too long turns T's diagonals into columns, which a row of ones sums.
  const Buffer<T> grad_kernel(chunk);
  const T one = 1;
  simd.multiply({.rows = 1,
                 .depth = chunk,
                 .columns = chunk,
                 .left = {&one, 0},
                 .right = {products_.data(), chunk + kPad + 1},
                 .out = {grad_kernel.data(), 0},
                 .left_transposed = true});
  if (grad_D != nullptr) *grad_D += grad_kernel[0];
  std::reverse(grad_kernel.data(), grad_kernel + chunk);  // into the order of W's rows
  simd.multiply({.rows = 1,
                 .depth = chunk,
                 .columns = width,
                 .left = {grad_kernel.data(), 0},
                 .right = {tables.inputs.data(), width},
                 .out = {rows_.data(), 0},
                 .accumulate = true});
  if (shared != nullptr) shared->add_inputs(1, chunk, {grad_kernel.data(), 0}, {readout.rows(), 0});
  if (grad_C != nullptr) add_to(grad_C, rows_.data(), tables.size);
  rows_.clear();
  products_.clear();
}

template class Readout<float>;
template class Readout<double>;
template class ReadoutGradient<float>;
template class ReadoutGradient<double>;

}  // namespace lagssm::cpu
