#include "lagssm/nn/stream.h"

#include <ATen/EmptyTensor.h>
#include <ATen/TracerMode.h>
#include <torch/nn/modules/container/modulelist.h>

#include <variant>

#include "lagssm/nn/inputs.h"
#include "lagssm/nn/stream/weights.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/ops/support/views.h"
#include "lagssm/runtime/engine.h"

namespace lagssm {
namespace {

// A runner, with what it must not outlive.
template <typename T>
struct OwnedRunner {
  OwnedRunner(std::shared_ptr<const runtime::Engine<T>> shared, int64_t batch)
      : engine(std::move(shared)),
        memory(engine->values_for(batch)),
        runner(*engine, batch, memory.data()) {}

  OwnedRunner(const OwnedRunner& other) : OwnedRunner(other.engine, other.runner.batch()) {
    runner.copy_state(other.runner);
  }
  OwnedRunner(OwnedRunner&&) noexcept = default;

  std::shared_ptr<const runtime::Engine<T>> engine;
  cpu::Buffer<T> memory;
  runtime::Runner<T> runner;
};

using AnyRunner = std::variant<OwnedRunner<float>, OwnedRunner<double>>;

template <typename T>
AnyRunner runner_for(const detail::StreamWeights& weights, int64_t batch) {
  const auto engine = std::make_shared<const runtime::Engine<T>>(detail::plain_weights<T>(weights));
  for (size_t i = 0; i < weights.stages.size(); ++i) {
    LAGSSM_CHECK(
        engine->is_finite(i), "the streaming engine cannot copy ", weights.stages[i].name,
        ": its A, B, C and D must be finite, and the powers of A must not overflow within ",
        engine->layers_of(i).span(), " samples");
  }
  return OwnedRunner<T>(engine, batch);
}

torch::nn::ModuleList as_module_list(const std::vector<LagSSMBlock>& blocks) {
  torch::nn::ModuleList list;
  list->extend(blocks);
  return list;
}

}  // namespace

struct Stream::Inner {
  AnyRunner runner;
  at::ScalarType module_type;
  bool is_stack;
  int64_t batch;
  int64_t inputs = 0;
  int64_t channels = 0;
  int64_t outputs = 0;
  const char* noun = "channels";  // for the inputs
  std::vector<int64_t> state_sizes{};

  at::ScalarType state_type() const {
    return module_type == at::kDouble ? at::kDouble : at::kFloat;
  }

  // Not std::visit, which may throw.
  template <typename Body>
  void with_runner(const Body& body) {
    if (auto* const single = std::get_if<0>(&runner)) body(single->runner);
    if (auto* const twice = std::get_if<1>(&runner)) body(twice->runner);
  }

  template <typename Sample>
  bool process(const Sample* u, Sample* y, int64_t length) {
    bool has_run = false;
    with_runner([&](auto& own) { has_run = own.run(u, y, length); });
    return has_run;
  }

  void check_rows(at::IntArrayRef rows) const {
    for (const int64_t row : rows) {
      LAGSSM_CHECK_VALUE(row >= 0 && row < batch, "rows must be from 0 to batch - 1 = ", batch - 1,
                         ", got ", row);
    }
  }

  void check_can_settle() {
    with_runner([](const auto& own) {
      LAGSSM_CHECK(own.engine().can_settle(),
                   "this Stream cannot settle: an A has an eigenvalue of 1, so a constant input "
                   "adds up for ever");
    });
  }

  // Whether u has the batch, and then `dimensions` that end in the inputs. A batch of 1 may be
  // left out.
  bool has_rows(const at::Tensor& u, int64_t dimensions) const {
    const bool has_batch = u.dim() == dimensions + 1 && u.size(0) == batch;
    return (has_batch || (u.dim() == dimensions && batch == 1)) && u.size(-1) == inputs;
  }

  // In the dtype of the state, and contiguous.
  at::Tensor checked(const char* name, const at::Tensor& tensor) const {
    const at::ScalarType type = tensor.scalar_type();
    const bool is_single = type == at::kFloat || type == at::kHalf || type == at::kBFloat16;
    LAGSSM_CHECK(module_type == at::kDouble ? type == at::kDouble : is_single, name,
                 " must have the module's dtype (", module_type, "), got ", type);
    LAGSSM_CHECK(tensor.is_cpu(), name, " must be on the CPU, where a Stream runs, got ",
                 tensor.device());
    LAGSSM_CHECK(
        !(tensor.requires_grad() && at::GradMode::is_enabled()) && !ops::has_tangent(tensor),
        "a Stream gives no gradients, but ", name, " requires one. Detach it, or use no_grad");
    const at::Tensor values = ops::as_contiguous(tensor, state_type());
    return values.is_neg() ? values.resolve_neg() : values;
  }

  at::Tensor run(const at::Tensor& given, int64_t length) {
    LAGSSM_CHECK(!at::tracer::impl::is_dispatch_enabled(),
                 "a Stream cannot be traced; trace the module, with its state as an argument");
    const at::Tensor u = checked("u", given);
    at::DimVector shape(u.sizes());
    shape.back() = outputs;
    const at::Tensor y = at::detail::empty_cpu(shape, state_type());
    with_runner([&]<typename T>(runtime::Runner<T>& own) {
      own.run(ops::data_of<const T>(u), ops::data_of<T>(y), length);
    });
    return ops::as_type(y, given.scalar_type());
  }
};

Stream::Stream(const torch::nn::Module& module, int64_t batch)
    : Stream(detail::stream_weights_of(module), batch) {}

Stream::Stream(const std::vector<LagSSMBlock>& blocks, int64_t batch)
    : Stream(as_module_list(blocks), batch) {}

Stream::Stream(const detail::StreamWeights& weights, int64_t batch) {
  constexpr int64_t kMostRows = int64_t{1} << 24;
  LAGSSM_CHECK_VALUE(batch >= 1 && batch <= kMostRows, "batch must be from 1 to ", kMostRows,
                     ", got ", batch);
  const at::ScalarType type =
      weights.stages.empty() ? at::kFloat : weights.stages[0].C.scalar_type();
  inner_ = std::make_unique<Inner>(Inner{
      type == at::kDouble ? runner_for<double>(weights, batch) : runner_for<float>(weights, batch),
      type, weights.has_stack, batch});
  inner_->with_runner([&](const auto& own) {
    inner_->inputs = own.engine().inputs;
    inner_->channels = own.engine().channels;
    inner_->outputs = own.engine().outputs;
    if (own.engine().has_ends) inner_->noun = "inputs";
  });
  for (const detail::StreamStage& stage : weights.stages)
    inner_->state_sizes.push_back(stage.C.size(1));
}

Stream::Stream(const Stream& other) : inner_(std::make_unique<Inner>(other.inner())) {}
Stream& Stream::operator=(const Stream& other) { return *this = Stream(other); }
Stream::Stream(Stream&& other) noexcept = default;
Stream& Stream::operator=(Stream&& other) noexcept = default;
Stream::~Stream() = default;

Stream::Inner& Stream::inner() const {
  LAGSSM_CHECK(inner_, "this Stream was moved from");
  return *inner_;
}

int64_t Stream::batch() const { return inner().batch; }
int64_t Stream::channels() const { return inner().channels; }
int64_t Stream::inputs() const { return inner().inputs; }
int64_t Stream::outputs() const { return inner().outputs; }

at::Tensor Stream::operator()(const at::Tensor& u) {
  detail::check_plain("u", u);
  LAGSSM_CHECK_VALUE(inner().has_rows(u, 2), "u must have shape (batch = ", batch(), ", length, ",
                     inner().noun, " = ", inputs(), "), got ", u.sizes());
  return inner().run(u, u.size(-2));
}

at::Tensor Stream::step(const at::Tensor& u) {
  detail::check_plain("u", u);
  LAGSSM_CHECK_VALUE(inner().has_rows(u, 1), "u must have shape (batch = ", batch(), ", ",
                     inner().noun, " = ", inputs(), ") for one step, got ", u.sizes());
  return inner().run(u, 1);
}

bool Stream::process(const float* u, float* y, int64_t length) noexcept {
  return inner_ && inner_->process(u, y, length);
}

bool Stream::process(const double* u, double* y, int64_t length) noexcept {
  return inner_ && inner_->process(u, y, length);
}

void Stream::reset() noexcept {
  if (inner_) inner_->with_runner([](auto& own) { own.reset(); });
}

void Stream::reset(at::IntArrayRef rows) {
  inner().check_rows(rows);
  for (const int64_t row : rows) inner().with_runner([&](auto& own) { own.reset(row); });
}

void Stream::settle() {
  inner().check_can_settle();
  reset();
  for (int64_t row = 0; row < batch(); ++row)
    inner().with_runner([&](auto& own) { own.settle(row); });
}

void Stream::settle(at::IntArrayRef rows) {
  inner().check_rows(rows);
  inner().check_can_settle();
  for (const int64_t row : rows) inner().with_runner([&](auto& own) { own.settle(row); });
}

std::vector<at::Tensor> Stream::states() const {
  std::vector<at::Tensor> states;
  for (const int64_t size : inner().state_sizes) {
    states.emplace_back(at::detail::empty_cpu({batch(), channels(), size}, inner().state_type()));
    inner().with_runner([&]<typename T>(const runtime::Runner<T>& own) {
      own.read_state(states.size() - 1, ops::data_of<T>(states.back()));
    });
  }
  return states;
}

void Stream::set_states(const std::vector<at::Tensor>& states) {
  const std::vector<int64_t>& sizes = inner().state_sizes;
  LAGSSM_CHECK_VALUE(states.size() == sizes.size(), "state must have one entry for each of ",
                     sizes.size(), " modules, got ", states.size());
  std::vector<at::Tensor> values(states.size());  // all are checked before any is taken
  for (size_t i = 0; i < states.size(); ++i) {
    if (!states[i].defined()) continue;
    const std::string name = sizes.size() > 1 ? text("state[", i, "]") : "state";
    const std::array shape{batch(), channels(), sizes[i]};
    detail::check_plain(name.c_str(), states[i]);
    LAGSSM_CHECK_VALUE(states[i].sizes().equals(shape), name,
                       " must have shape (batch, channels, N) = ", at::IntArrayRef(shape), ", got ",
                       states[i].sizes());
    values[i] = inner().checked(name.c_str(), states[i].detach());
  }
  reset();
  for (size_t i = 0; i < values.size(); ++i) {
    if (!values[i].defined()) continue;
    inner().with_runner([&]<typename T>(runtime::Runner<T>& own) {
      own.write_state(i, ops::data_of<const T>(values[i]));
    });
  }
}

at::Tensor Stream::state() const {
  if (inner().is_stack) return at::stack(states());
  LAGSSM_CHECK(inner().state_sizes.size() == 1,
               "state() is for one layer or block, or a stack, but this Stream has ",
               inner().state_sizes.size(), "; call states()");
  return states().front();
}

void Stream::set_state(const OptionalTensor& state) {
  const at::Tensor given = ops::or_undefined(state);
  set_states(inner().is_stack ? detail::states_by_block(given, std::ssize(inner().state_sizes))
                              : std::vector{given});
}

}  // namespace lagssm
