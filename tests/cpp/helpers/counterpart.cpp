// Does in C++ what Python's tests also do in Python, so that they can compare the two.
//
//   counterpart FROM TO              loads a checkpoint into a small layer, and saves that again
//   counterpart FROM TO HOLD LEARN MEMORY   loads a block, and saves what each of its calls returns
//   counterpart FROM TO stack        the same for a stack of two, whose options the file gives
//   counterpart FROM TO model        the same for a model of two tanh blocks; exports TO.lagssm too
//   counterpart FROM TO adaptive     the same, with adaptive blocks
#include <iostream>

#include "lagssm/lagssm.h"

namespace {

lagssm::NamedTensors every_call(lagssm::LagSSMBlock& block, const lagssm::NamedTensors& given) {
  const at::Tensor &u = given.at("u"), &state = given.at("state");
  const at::Tensor &lengths = given.at("lengths"), &steps = given.at("steps");
  lagssm::NamedTensors results;
  const auto keep = [&](const std::string& name, const lagssm::TensorPair& pair) {
    std::tie(results[name + ".0"], results[name + ".1"]) = pair;
  };
  keep("block", block->forward(u, state, lengths));
  keep("outputs", {block->outputs(u, {}, lengths), block->layer->kernel(40)});
  keep("block with steps", block->forward(u, state, lengths, steps));
  keep("block step", block->step(u.select(1, 0), state, steps.select(1, 0)));
  lagssm::LagSSMLayer& layer = block->layer;
  keep("memory", {layer->states(u, state, lengths), layer->encode(u, state, lengths, steps)});
  layer->D.set_requires_grad(false);
  const at::Tensor response = layer->frequency_response(at::tensor({0.0, 0.125, 0.5}));
  keep("response", {at::real(response).clone(), at::imag(response).clone()});
  for (const auto& [name, copy] :
       {std::pair("resampled", layer->resampled(3)), std::pair("slower", layer->resampled(0.5)),
        std::pair("frozen", layer->frozen())}) {
    keep(name, copy->forward(u, state));
    for (const auto& each : copy->named_parameters())
      results[c10::str(name, " learns ", each.key())] = at::full({}, each->requires_grad());
  }
  at::manual_seed(0);
  layer->reset_parameters();
  keep("reset", {layer->C, layer->timescales()});
  return results;
}

void call_a_stack(const char* from, const char* to) {
  lagssm::LagSSMStack stack(
      lagssm::LagSSMStackOptions(lagssm::read_layer_options(from, "blocks.0.layer"), 2));
  const lagssm::NamedTensors given = lagssm::load_checkpoint(*stack, from);
  const auto [y, states] =
      stack->forward(given.at("u"), {}, given.at("lengths"), {}, given.at("resets"));
  const auto slower = stack->blocks->at<lagssm::LagSSMBlockImpl>(0).layer->resampled(3);
  const at::Tensor timed = slower->outputs(given.at("u"), {}, given.at("lengths"),
                                           given.at("steps"), given.at("resets"));
  lagssm::save_checkpoint(*stack, to, {{"y", y}, {"states", states}, {"timed", timed}});
}

void call_a_model(const char* from, const std::string& to, bool adaptive) {
  const auto layer = lagssm::read_layer_options(from, "stack.blocks.0.layer");
  lagssm::LagSSMModel model(
      2, 3, lagssm::LagSSMStackOptions(layer, 2).kind(lagssm::BlockKind::tanh).adaptive(adaptive));
  const lagssm::NamedTensors given = lagssm::load_checkpoint(*model, from);
  const auto copy = std::dynamic_pointer_cast<lagssm::LagSSMModelImpl>(model->clone());
  const auto [y, states] = copy->forward(given.at("u"), {}, given.at("lengths"));
  const at::Tensor alone = model->outputs(given.at("u"), {}, given.at("lengths"));
  const at::Tensor next = std::get<0>(model->step(given.at("u").select(1, 0), states));
  lagssm::save_checkpoint(*model, to,
                          {{"y", y}, {"states", states}, {"alone", alone}, {"next", next}});
  lagssm::export_model(*model, to + ".lagssm", 44100);
}

}  // namespace

int main(int argc, char** argv) try {
  TORCH_CHECK(argc >= 3 && argc <= 6 && argc != 5,
              "usage: counterpart FROM TO [stack | model | adaptive | HOLD LEARN MEMORY]");
  if (argc == 4) {
    std::string(argv[3]) == "stack"
        ? call_a_stack(argv[1], argv[2])
        : call_a_model(argv[1], argv[2], std::string(argv[3]) == "adaptive");
    return 0;
  }
  const lagssm::Memory memory(lagssm::warps::Exponential(), lagssm::bases::Legendre(3));
  if (argc == 3) {
    lagssm::LagSSMLayer layer(lagssm::LagSSMLayerOptions(2).memory(memory).dt({0.01, 0.3}));
    const lagssm::NamedTensors extras = lagssm::load_checkpoint(*layer, argv[1]);
    lagssm::save_checkpoint(*layer, argv[2], extras);
    return 0;
  }
  const std::string kind = argv[5];
  auto options = lagssm::LagSSMLayerOptions(20).memory(memory).hold(lagssm::parse_hold(argv[3]));
  options.learn_dt(std::string(argv[4]) == "True").learn_carrier(kind == "learned-carriers");
  if (kind == "window") options.memory({lagssm::warps::Window(1), lagssm::bases::Legendre(3)});
  if (kind.ends_with("carriers")) {
    const lagssm::Bands bands = lagssm::spaced_bands(memory, 5, {lagssm::Spacing::mel, 8000});
    options.dt(bands.dt).carrier(bands.carrier);
  }
  lagssm::LagSSMBlock block(options);
  const lagssm::NamedTensors results = every_call(block, lagssm::load_checkpoint(*block, argv[1]));
  lagssm::save_checkpoint(*block, argv[2], results);
  return 0;
} catch (const c10::Error& error) {
  std::cerr << error.what_without_backtrace() << '\n';
  return 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
