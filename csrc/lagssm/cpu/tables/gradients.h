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
  TableGradients(const Tables<T>& tables, bool wants_A)
      : tables_(tables), inputs_(Buffer<T>::zeros(tables.chunk * tables.width)) {
    for (int level = 0; wants_A && level <= tables.top(); ++level) {
      powers_.push_back(Buffer<T>::zeros(tables.width * tables.width));
    }
  }

  /// The gradient of A^(2^level) gains the outer products of `left` and `right`.
  void add_power(int level, int64_t count, Rows<const T> left, Rows<const T> right) {
    if (powers_.empty()) return;
    add_outer_products<T>(count, tables_.size, tables_.width, left, right,
                          {powers_[level].data(), tables_.width});
  }

  /// The last `samples` rows of the gradient of W gain those of `inputs` and `grad_states`.
  void add_inputs(int64_t count, int64_t samples, Rows<const T> inputs, Rows<const T> grad_states) {
    const int64_t width = tables_.width;
    add_outer_products<T>(count, samples, width, inputs, grad_states,
                          {inputs_ + (tables_.chunk - samples) * width, width});
  }

  /// Undoes the doubling and squaring that built the tables. Call once, before `add_into`.
  void finish() {
    const int64_t width = tables_.width;
    for (int level = tables_.top() - 1; level >= 0; --level) {
      const int64_t span = int64_t{1} << level;
      T* const later = inputs_ + (tables_.chunk - span) * width;
      const Rows<const T> earlier{later - span * width, width};
      add_power(level, span, earlier, {tables_.last_inputs(span), width});
      tables_.retreat(level, span, earlier, {later, width}, true);
      if (powers_.empty()) continue;

      // For the square of M: grad_M += grad_square M^T + M^T grad_square.
      const auto& power = tables_.powers[level];
      const Rows<const T> square{powers_[level + 1].data(), width};
      tables_.advance(level, tables_.size, square, {powers_[level].data(), width}, true);
      add_power(level, tables_.size, {power.matrix.data(), width}, square);
      for (int64_t n = 0; n < tables_.size; ++n) {
        if (power.diagonal[n] != 0)
          add_to(powers_[level] + n * width, square.data + n * width, width);
      }
    }
  }

  void add_into(T* grad_A, T* grad_B) const {
    const int64_t size = tables_.size;
    if (grad_B != nullptr) add_to(grad_B, inputs_ + (tables_.chunk - 1) * tables_.width, size);
    for (int64_t n = 0; grad_A != nullptr && n < size; ++n) {
      add_to(grad_A + n * size, powers_[0] + n * tables_.width, size);
    }
  }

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
