#pragma once

#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// sum[i][j] += sum over r < count of left[r][i] right[r][j]
template <typename T>
void add_outer_products(int64_t count, int64_t rows, int64_t columns, Rows<const T> left,
                        Rows<const T> right, Rows<T> sum, Prefetch* prefetch = nullptr) {
  primitives<T>().multiply({.rows = rows,
                            .depth = count,
                            .columns = columns,
                            .left = left,
                            .right = right,
                            .out = sum,
                            .accumulate = true,
                            .left_transposed = true,
                            .prefetch = prefetch});
}

/// Accumulates the gradients of one timescale's Tables, and turns them into those of A and B.
template <typename T>
class TableGradients {
 public:
  TableGradients(const Tables<T>& tables, bool wants_A);

  /// The gradient of A^(2^level) gains the outer products of `left` and `right`.
  void add_power(int level, int64_t count, Rows<const T> left, Rows<const T> right);

  /// The last `samples` rows of the gradient of W gain those of `inputs` and `grad_states`.
  void add_inputs(int64_t count, int64_t samples, Rows<const T> inputs, Rows<const T> grad_states);

  /// Undoes the doubling and squaring that built the tables. Call once, before `add_into`.
  void finish();
  void add_into(T* grad_A, T* grad_B) const;

 private:
  const Tables<T>& tables_;
  std::vector<Buffer<T>> powers_;  // empty unless A's gradient is wanted
  Buffer<T> inputs_;
};

/// Each worker's TableGradients, made when first touched, and summed in a fixed order.
template <typename T>
class SharedGradients {
 public:
  SharedGradients(const TableSet<T>& tables, int64_t workers, T* grad_A, T* grad_B)
      : tables_(tables), grad_A_(grad_A), grad_B_(grad_B), parts_(workers * tables.size()) {}

  /// Null if neither gradient is wanted.
  TableGradients<T>* of(int64_t worker, int64_t group) {
    if (grad_A_ == nullptr && grad_B_ == nullptr) return nullptr;
    auto& part = parts_[worker * tables_.size() + group];
    if (!part) part = std::make_unique<TableGradients<T>>(*tables_[group], grad_A_ != nullptr);
    return part.get();
  }

  void finish(int64_t worker) {
    for (size_t group = 0; group < tables_.size(); ++group) {
      if (const auto& part = parts_[worker * tables_.size() + group]) part->finish();
    }
  }

  void sum() const {
    const int64_t size = tables_[0]->size;
    for (size_t i = 0; i < parts_.size(); ++i) {
      if (!parts_[i]) continue;
      const auto group = static_cast<int64_t>(i % tables_.size());
      parts_[i]->add_into(shifted(grad_A_, group * size * size), shifted(grad_B_, group * size));
    }
  }

 private:
  const TableSet<T>& tables_;
  T* grad_A_;
  T* grad_B_;
  std::vector<std::unique_ptr<TableGradients<T>>> parts_;
};

}  // namespace lagssm::cpu
