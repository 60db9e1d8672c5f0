#include "lagssm/cpu/dense/dense.h"

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kDenseRows = 32;

int64_t in_whole_vectors(int64_t width) {
  return round_up(width, primitives<float>().by_lane.lanes);
}

// Rows as the loops take them, in whole vectors. They are copied only if they must be padded.
class PaddedRows {
 public:
  PaddedRows(int64_t rows, int64_t columns)
      : width(in_whole_vectors(columns)),
        columns_(columns),
        spare_(Buffer<float>::zeros(width == columns ? 0 : rows * width)) {}

  const float* read(int64_t rows, const float* from) const {
    if (width == columns_ || from == nullptr) return from;
    primitives<float>().gather(rows, columns_, {from, columns_, 1}, {spare_.data(), width});
    return spare_.data();
  }

  float* writable(float* to) const { return width == columns_ ? to : spare_.data(); }

  void write(int64_t rows, float* to) const {
    if (width != columns_)
      primitives<float>().gather(rows, columns_, {spare_.data(), width, 1}, {to, columns_});
  }

  int64_t width;

 private:
  int64_t columns_;
  Buffer<float> spare_;
};

Buffer<float> padded_matrix(int64_t rows, int64_t columns, Strided<const float> from) {
  auto matrix = Buffer<float>::zeros(rows * in_whole_vectors(columns));
  if (from.data != nullptr)
    primitives<float>().gather(rows, columns, from, {matrix.data(), in_whole_vectors(columns)});
  return matrix;
}

// out = onto + bias + in weight, for a tile of rows.
class TileMap {
 public:
  TileMap(int64_t inputs, int64_t outputs, Strided<const float> weight, const float* bias)
      : inputs_(inputs),
        is_dot_(outputs == 1),
        padded_(kDenseRows, is_dot_ ? inputs : outputs),
        weight_(is_dot_ ? padded_matrix(1, inputs, {weight.data, 0, 1})
                        : padded_matrix(inputs, outputs, weight)),
        bias_(padded_matrix(1, outputs, {bias, 0, 1})) {}

  void apply(int64_t rows, const float* in, const float* onto, float* out) const {
    const StreamPrimitives<float>& simd = primitives<float>().stream;
    if (is_dot_) {
      simd.map_to_one({rows,
                       inputs_,
                       1,
                       {padded_.read(rows, in), padded_.width},
                       weight_.data(),
                       bias_.data(),
                       out});
      if (onto != nullptr) add_to(out, onto, rows);
    } else {
      simd.map({rows,
                inputs_,
                padded_.width,
                {in, inputs_},
                weight_.data(),
                bias_.data(),
                padded_.writable(out),
                padded_.read(rows, onto)});
      padded_.write(rows, out);
    }
  }

 private:
  int64_t inputs_;
  bool is_dot_;
  PaddedRows padded_;
  Buffer<float> weight_;
  Buffer<float> bias_;
};

int64_t dense_workers(const Dense& dense) {
  return workers_for(dense.threads,
                     static_cast<double>(dense.rows * (dense.inputs + 8) * (dense.outputs + 8)));
}

// Calls body(first row, rows, before(x)) for each tile of a worker's share.
template <typename Body>
void for_each_tile(const Dense& dense, const Share& share, const Body& body) {
  const Buffer<float> activated(dense.tanh_before ? kDenseRows * dense.inputs : 0);
  for (int64_t row = share.begin; row < share.end; row += kDenseRows) {
    const int64_t rows = std::min(kDenseRows, share.end - row);
    const float* const x = dense.x + row * dense.inputs;
    if (dense.tanh_before)
      primitives<float>().stream.tanh(rows * dense.inputs, x, activated.data());
    body(row, rows, dense.tanh_before ? activated.data() : x);
  }
}

}  // namespace

void dense_forward(const Dense& dense, const float* bias, const float* residual, float* y) {
  const int64_t outputs = dense.outputs;
  run_workers(dense.threads, dense_workers(dense), dense.rows, [&](const Share& share) {
    const TileMap map(dense.inputs, outputs, {dense.weight, 1, dense.inputs}, bias);
    for_each_tile(dense, share, [&](int64_t row, int64_t rows, const float* in) {
      float* const out = y + row * outputs;
      map.apply(rows, in, shifted(residual, row * outputs), out);
      if (dense.exp_after) primitives<float>().stream.exp(rows * outputs, out, out);
    });
  });
}

void dense_backward(const Dense& dense, const float* y, const float* grad_y,
                    const DenseGradients& grads) {
  const StreamPrimitives<float>& simd = primitives<float>().stream;
  const int64_t inputs = dense.inputs;
  const int64_t outputs = dense.outputs;
  // The weight's gradient is summed with its wider side along the vectors. The bias's follows it.
  const bool is_transposed = outputs >= inputs;
  const int64_t height = std::min(inputs, outputs);
  const int64_t width = in_whole_vectors(std::max(inputs, outputs));
  const auto zeros = Buffer<float>::zeros(width);
  const auto total = Buffer<float>::zeros((height + 1) * width);
  const int64_t workers = dense_workers(dense);
  const PartialSums<float> parts(total.data(), total.size(), workers);
  run_workers(dense.threads, workers, dense.rows, [&](const Share& share) {
    const TileMap back(outputs, inputs, {dense.weight, inputs, 1}, nullptr);
    const auto by_row = Buffer<float>::zeros(kDenseRows * outputs);  // the bias's gradient
    const PaddedRows wider(kDenseRows, std::max(inputs, outputs));
    const Buffer<float> before_exp(dense.exp_after ? kDenseRows * outputs : 0);
    float* const sums = parts.of(share.worker);
    float* const of_bias = sums + height * width;
    for_each_tile(dense, share, [&](int64_t row, int64_t rows, const float* in) {
      const float* grad = grad_y + row * outputs;
      if (dense.exp_after) {
        instruction_set().exp_backward(rows * outputs, y + row * outputs, grad, before_exp.data());
        grad = before_exp.data();
      }
      if (float* const out = shifted(grads.x, row * inputs)) {
        back.apply(rows, grad, nullptr, out);
        if (dense.tanh_before) instruction_set().tanh_backward(rows * inputs, in, out, out);
      }
      if (grads.weight == nullptr && grads.bias == nullptr) return;
      const float* const along = wider.read(rows, is_transposed ? grad : in);
      simd.map({height,
                rows,
                width,
                {is_transposed ? in : grad, 1},
                along,
                zeros.data(),
                sums,
                sums,
                height});
      instruction_set().add(rows * outputs, grad, by_row.data());
    });
    for (int64_t r = 0; r < kDenseRows; ++r) add_to(of_bias, by_row + r * outputs, outputs);
  });
  parts.sum();
  if (grads.weight != nullptr) {
    primitives<float>().gather(outputs, inputs,
                               {total.data(), is_transposed ? 1 : width, is_transposed ? width : 1},
                               {grads.weight, inputs});
  }
  if (grads.bias != nullptr) std::copy_n(total + height * width, outputs, grads.bias);
}

}  // namespace lagssm::cpu
