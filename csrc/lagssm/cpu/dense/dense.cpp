#include "lagssm/cpu/dense/dense.h"

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {
namespace {

constexpr int64_t kDenseRows = 64;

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
  const StreamPrimitives<float>& simd = primitives<float>().stream;
  const int64_t inputs = dense.inputs;
  const int64_t outputs = dense.outputs;
  const bool is_dot = outputs == 1 && residual == nullptr;
  const Buffer<float> weight = is_dot ? padded_matrix(1, inputs, {dense.weight, 0, 1})
                                      : padded_matrix(inputs, outputs, {dense.weight, 1, inputs});
  const Buffer<float> start = padded_matrix(1, outputs, {bias, 0, 1});
  run_workers(dense.threads, dense_workers(dense), dense.rows, [&](const Share& share) {
    const PaddedRows padded(std::min(kDenseRows, dense.rows), is_dot ? inputs : outputs);
    for_each_tile(dense, share, [&](int64_t row, int64_t rows, const float* in) {
      float* const out = y + row * outputs;
      if (is_dot) {
        simd.map_to_one({rows,
                         inputs,
                         1,
                         {padded.read(rows, in), padded.width},
                         weight.data(),
                         start.data(),
                         out});
      } else {
        simd.map({rows,
                  inputs,
                  padded.width,
                  {in, inputs},
                  weight.data(),
                  start.data(),
                  padded.writable(out),
                  padded.read(rows, shifted(residual, row * outputs))});
        padded.write(rows, out);
      }
      if (dense.exp_after) simd.exp(rows * outputs, out, out);
    });
  });
}

void dense_backward(const Dense& dense, const float* y, const float* grad_y,
                    const DenseGradients& grads) {
  const StreamPrimitives<float>& simd = primitives<float>().stream;
  const int64_t inputs = dense.inputs;
  const int64_t outputs = dense.outputs;
  const Buffer<float> weight = padded_matrix(outputs, inputs, {dense.weight, inputs, 1});
  // The weight's gradient is summed with its wider side along the vectors. The bias's follows it.
  const bool is_transposed = outputs >= inputs;
  const int64_t height = std::min(inputs, outputs);
  const int64_t width = in_whole_vectors(std::max(inputs, outputs));
  const auto zeros = Buffer<float>::zeros(width);
  const auto total = Buffer<float>::zeros((height + 1) * width);
  const int64_t workers = dense_workers(dense);
  const PartialSums<float> parts(total.data(), total.size(), workers);
  run_workers(dense.threads, workers, dense.rows, [&](const Share& share) {
    const PaddedRows of_x(kDenseRows, inputs);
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
        simd.map({rows,
                  outputs,
                  of_x.width,
                  {grad, outputs},
                  weight.data(),
                  zeros.data(),
                  of_x.writable(out)});
        of_x.write(rows, out);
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
      constexpr float kOne = 1;
      if (is_transposed)
        return simd.map({1, rows, width, {&kOne, 0}, along, zeros.data(), of_bias, of_bias, 0});
      for (int64_t o = 0; o < outputs; ++o) {
        float sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t r = 0; r < rows; ++r) sum += grad[r * outputs + o];
        of_bias[o] += sum;
      }
    });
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
