// Everything that a LibTorch program needs.
#pragma once

#include "lagssm/nn/block.h"
#include "lagssm/nn/checkpoint.h"
#include "lagssm/nn/export_model.h"
#include "lagssm/nn/layer.h"
#include "lagssm/nn/model.h"
#include "lagssm/nn/stack.h"
#include "lagssm/nn/stream.h"
#include "lagssm/nn/tensors.h"
#include "lagssm/nn/time_varying_layer.h"
