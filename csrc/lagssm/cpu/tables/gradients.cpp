#include "lagssm/cpu/tables/gradients.h"

namespace lagssm::cpu {

template <typename T>
TableGradients<T>::TableGradients(const Tables<T>& tables, bool wants_A)
    : tables_(tables), inputs_(Buffer<T>::zeros(tables.chunk * tables.width)) {
  for (int level = 0; wants_A && level <= tables.top(); ++level) {
    powers_.push_back(Buffer<T>::zeros(tables.width * tables.width));
  }
}

template <typename T>
void TableGradients<T>::add_power(int level, int64_t count, Rows<const T> left,
                                  Rows<const T> right) {
  if (powers_.empty()) return;
  add_outer_products<T>(count, tables_.size, tables_.width, left, right,
                        {powers_[level].data(), tables_.width});
}

template <typename T>
void TableGradients<T>::add_inputs(int64_t count, int64_t samples, Rows<const T> inputs,
                                   Rows<const T> grad_states) {
  const int64_t width = tables_.width;
  add_outer_products<T>(count, samples, width, inputs, grad_states,
                        {inputs_ + (tables_.chunk - samples) * width, width});
}

template <typename T>
void TableGradients<T>::finish() {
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

template <typename T>
void TableGradients<T>::add_into(T* grad_A, T* grad_B) const {
  const int64_t size = tables_.size;
  if (grad_B != nullptr) add_to(grad_B, inputs_ + (tables_.chunk - 1) * tables_.width, size);
  for (int64_t n = 0; grad_A != nullptr && n < size; ++n) {
    add_to(grad_A + n * size, powers_[0] + n * tables_.width, size);
  }
}

template class TableGradients<float>;
template class TableGradients<double>;

}  // namespace lagssm::cpu
