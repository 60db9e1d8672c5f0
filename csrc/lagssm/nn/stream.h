#pragma once

#include <torch/nn/pimpl.h>

#include "lagssm/nn/model.h"

namespace lagssm {
namespace detail {
struct StreamWeights;
}

/// Runs a model, a stack, blocks or a layer on pieces of any size, for inference on the CPU.
///
/// It copies the weights, adds no delay, and gives the outputs of one long call. One thread at a
/// time may use a stream. A copy shares the tables, and has a state of its own.
class LAGSSM_API Stream {
 public:
  /// A LagSSMLayer, a LagSSMBlock, a ModuleList of those, a LagSSMStack or a LagSSMModel. Dropout
  /// is left out.
  explicit Stream(const torch::nn::Module& module, int64_t batch = 1);
  template <typename Module>
  explicit Stream(const torch::nn::ModuleHolder<Module>& module, int64_t batch = 1)
      : Stream(*module, batch) {}
  explicit Stream(const std::vector<LagSSMBlock>& blocks, int64_t batch = 1);
  Stream(const detail::StreamWeights& weights, int64_t batch);

  Stream(const Stream& other);
  Stream(Stream&& other) noexcept;
  Stream& operator=(const Stream& other);
  Stream& operator=(Stream&& other) noexcept;
  ~Stream();

  /// The next samples, (batch, length, inputs). Here and in `step`, a batch of 1 may be left out.
  at::Tensor operator()(const at::Tensor& u);

  /// The next sample, (batch, inputs).
  at::Tensor step(const at::Tensor& u);

  /// For real time: it never allocates, locks, throws or starts a thread. `u` is contiguous (batch,
  /// length, inputs), and `y` (batch, length, outputs). If those are one shape, they may be one
  /// array. Given a null pointer, a negative length or any other overlap, it does nothing and
  /// returns false.
  bool process(const float* u, float* y, int64_t length) noexcept;
  bool process(const double* u, double* y, int64_t length) noexcept;

  /// Forgets the past of every row, or of these. Neither allocates, unless a row is out of range.
  void reset() noexcept;
  void reset(at::IntArrayRef rows);

  /// The same, but to the state after endless silence, so that sound starts without a thump. They
  /// throw if there is none, as when A was edited into an integrator.
  void settle();
  void settle(at::IntArrayRef rows);

  /// As the module would have returned it. An absent one is zeros.
  at::Tensor state() const;
  void set_state(const OptionalTensor& state);

  /// The same for each of several.
  std::vector<at::Tensor> states() const;
  void set_states(const std::vector<at::Tensor>& states);

  int64_t batch() const;
  int64_t channels() const;

  /// Those of a model. For any other module, they are the channels.
  int64_t inputs() const;
  int64_t outputs() const;

 private:
  struct Inner;
  LAGSSM_LOCAL Inner& inner() const;

  std::unique_ptr<Inner> inner_;
};

}  // namespace lagssm
