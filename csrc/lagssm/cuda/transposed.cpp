#include <ATen/TensorOperators.h>
#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/empty_like.h>
#include <ATen/ops/zeros.h>

#include "lagssm/cuda/sequence.h"
#include "lagssm/cuda/workspace.h"

namespace lagssm::cuda {
namespace {

template <typename T>
class TransposedPass {
 public:
  TransposedPass(const Workspace<T>& work, const ops::Call& call, const ops::Results& grads,
                 const ops::Floats& results)
      : work_(work), call_(call), grad_y_(grads.y), results_(results) {
    if (!grads.state.defined()) return;
    grad_final_ =
        at::constant_pad_nd(grads.state.to(work.kType), {0, work.chunking.width - problem().size})
            .contiguous();
  }

  void run() {
    const bool learns_matrices = results_.A.defined() || results_.B.defined();
    const bool goes_back = learns_matrices || results_.u.defined() || results_.state.defined();
    if (results_.A.defined() || (results_.C.defined() && grad_y_.defined())) {
      starts_ = work_.push(samples_of(call_.u, Order::forward), work_.responses());
      work_.carry(starts_, false, call_.state, {});
    }
    if (!grad_y_.defined()) {
      ops::copy_or_zero(results_.C, {});
      ops::copy_or_zero(results_.D, {});
    } else if (learns_matrices || results_.C.defined() || results_.D.defined()) {
      learned_ = work_.learn_readout(samples_of(call_.u, Order::forward), starts_,
                                     samples_of(grad_y_, Order::forward), results_);
    }
    if (!goes_back) return;
    carry_gradients();
    if (results_.u.defined()) write_grad_u();
    if (learns_matrices) undo_doubling();
  }

 private:
  const Problem& problem() const { return work_.chunking.problem; }

  // What each power meets on the way between a row's last chunk and its end, if A needs that.
  at::Tensor finish_rows(bool is_reversed, const at::Tensor& states) const {
    at::Tensor chain = results_.A.defined()
                           ? work_.new_states((kChunkLevels + 1) * problem().batch).zero_()
                           : at::Tensor();
    launch(work_.stream, FinishRows<T>{.chunking = work_.chunking,
                                       .tables = work_.tables.view(),
                                       .is_reversed = is_reversed,
                                       .starts = ops::data_of<T>(states),
                                       .grad_finals = vectors_of<const T>(grad_final_),
                                       .chain = ops::data_of<T>(chain)});
    return chain;
  }

  void carry_gradients() {
    if (grad_y_.defined()) {
      readout_ = work_.readout(call_.C, call_.D);
      gradients_ = work_.push(samples_of(grad_y_, Order::flipped), work_.rows_of(readout_));
    } else {
      gradients_ = work_.new_states(work_.chunking.items()).zero_();
    }
    if (grad_final_.defined()) gradient_chain_ = finish_rows(true, gradients_);
    write_as(results_.state, work_.kType,
             [&](const at::Tensor& end) { work_.carry(gradients_, true, {}, end); });
  }

  void write_grad_u() const {
    // A half type must be rounded only once.
    const bool is_direct = !grad_final_.defined() || results_.u.scalar_type() == work_.kType;
    const at::Tensor grad_u = is_direct ? results_.u : at::empty_like(results_.u, work_.kType);
    work_.output(gradients_, work_.responses(), samples_of(grad_y_, Order::flipped), readout_.taps,
                 samples_of(grad_u, Order::flipped));
    if (grad_final_.defined())
      work_.output(grad_final_, work_.responses(), {}, {}, samples_of(grad_u, Order::flipped_tail));
    if (!is_direct) results_.u.copy_(grad_u);
  }

  // Of (items, channels, width) twice: (groups, N, N).
  at::Tensor outer(const at::Tensor& left, const at::Tensor& right) const {
    return sum_outer(work_.stream, problem().groups, left.narrow(2, 0, problem().size),
                     right.narrow(2, 0, problem().size));
  }

  // left^T right, for each timescale.
  at::Tensor product(const at::Tensor& left, const at::Tensor& right) const {
    return sum_outer(work_.stream, problem().groups, left.transpose(0, 1), right.transpose(0, 1));
  }

  at::Tensor gradient_of_responses() const {
    const auto through = [&](Order order, const at::Tensor& gradients) {
      return sum_by_group(work_.stream, problem().groups,
                          work_.learn_rows(samples_of(call_.u, order), gradients));
    };
    at::Tensor sum = through(Order::flipped, gradients_);
    if (grad_final_.defined()) sum += through(Order::flipped_tail, grad_final_);
    if (grad_y_.defined())
      sum += sum_outer(work_.stream, problem().groups, learned_.taps.unsqueeze(0),
                       readout_.rows.select(1, 0).unsqueeze(0));
    return sum.narrow(2, 0, problem().size);
  }

  // Each power's own gradient, before what it gets from its square.
  std::vector<at::Tensor> gradients_of_powers() const {
    std::vector<at::Tensor> powers =
        at::zeros({kChunkLevels + 1, problem().groups, problem().size, problem().size},
                  call_.u.options().dtype(at::kDouble))
            .unbind();
    powers.back() += outer(gradients_, starts_);
    if (grad_y_.defined()) {
      const at::Tensor rows = readout_.rows.transpose(0, 1);
      const at::Tensor grad_rows = learned_.rows.transpose(0, 1);
      powers[0] += outer(rows.narrow(0, 0, 1), grad_rows.narrow(0, 0, 1));
      for (int level = 0; level < kChunkLevels; ++level)
        powers[level] +=
            outer(rows.narrow(0, 1, 1 << level), grad_rows.narrow(0, 1 << level, 1 << level));
    }
    if (grad_final_.defined()) {
      const std::vector<at::Tensor> states = finish_rows(false, starts_).split(problem().batch);
      const std::vector<at::Tensor> gradients = gradient_chain_.split(problem().batch);
      for (int level = 0; level <= kChunkLevels; ++level)
        powers[level] += outer(gradients[level], states[level]);
    }
    return powers;
  }

  // From the tables' gradients to those of A and B, in float64.
  void undo_doubling() const {
    at::Tensor responses = gradient_of_responses();
    std::vector<at::Tensor> powers =
        results_.A.defined() ? gradients_of_powers() : std::vector<at::Tensor>();
    for (int level = kChunkLevels - 1; level >= 0; --level) {
      const at::Tensor power = work_.tables.power(level);
      const std::vector<at::Tensor> halves = responses.chunk(2, 1);
      responses = halves[0] + product(halves[1].mT(), power);
      if (powers.empty()) continue;
      powers[level] += product(halves[1], work_.tables.responses().narrow(1, 0, 1 << level)) +
                       product(powers[level + 1].mT(), power.mT()) +
                       product(power, powers[level + 1]);
    }
    if (results_.A.defined()) results_.A.copy_(powers[0]);
    if (results_.B.defined()) results_.B.copy_(responses.squeeze(1));
  }

  const Workspace<T>& work_;
  const ops::Call& call_;
  const at::Tensor& grad_y_;
  const ops::Floats& results_;
  at::Tensor grad_final_;  // padded to the width
  at::Tensor starts_;
  at::Tensor gradients_;  // of the state after each chunk
  at::Tensor gradient_chain_;
  Readout readout_;
  Readout learned_;
};

}  // namespace

template <typename T>
void transposed_backward(const Workspace<T>& work, const ops::Call& call, const ops::Results& grads,
                         const ops::Floats& results) {
  TransposedPass<T>(work, call, grads, results).run();
}

template void transposed_backward(const Workspace<float>&, const ops::Call&, const ops::Results&,
                                  const ops::Floats&);
template void transposed_backward(const Workspace<double>&, const ops::Call&, const ops::Results&,
                                  const ops::Floats&);

}  // namespace lagssm::cuda
