// Loads and frees amps on a thread of its own, for an audio thread that may do neither.
//
// The host's worker would serve, but not every host has one, and that of lv2file 0.95 crashes.
#pragma once

#include <array>
#include <atomic>
#include <functional>
#include <memory>
#include <string_view>
#include <thread>

#include "amp.h"

class Loader {
 public:
  using Load = std::function<std::unique_ptr<Amp>(const char* path)>;

  explicit Loader(Load load) : load_(std::move(load)), thread_([this] { serve(); }) {}

  ~Loader() {
    cancel();
    pass(kStopped);
    thread_.join();
  }

  /// On the audio thread. Of several requests, the latest wins.
  void ask(std::string_view path) noexcept {
    wanted_[path.copy(wanted_.data(), wanted_.size() - 1)] = '\0';
  }

  /// On the audio thread. Returns whether a load has ended. If it went well, `amp` is the new one.
  bool poll(std::unique_ptr<Amp>& amp) noexcept {
    const Turn turn = turn_;
    if (turn == kIdle && wanted_[0] != '\0') {
      path_ = wanted_;
      wanted_[0] = '\0';
      pass(kAsked);
    } else if (turn == kLoaded) {
      if (slot_) amp.swap(slot_);
      pass(kTaken);
    }
    return turn == kLoaded;
  }

  /// While the audio thread does not run. Drops any load that is under way.
  void cancel() noexcept {
    wanted_[0] = '\0';
    turn_.wait(kAsked);
    if (turn_ == kLoaded) pass(kTaken);
    turn_.wait(kTaken);
  }

 private:
  // The loading thread owns `path_` and `slot_` while it is kAsked or kTaken.
  enum Turn : int { kIdle, kAsked, kLoaded, kTaken, kStopped };  // NOLINT(performance-enum-size)

  void pass(Turn turn) noexcept {
    turn_ = turn;
    turn_.notify_all();
  }

  void serve() {
    for (Turn turn = turn_; turn != kStopped; turn = turn_) {
      if (turn == kAsked || turn == kTaken) {
        slot_ = turn == kAsked ? load_(path_.data()) : nullptr;
        pass(turn == kAsked ? kLoaded : kIdle);
      } else {
        turn_.wait(turn);
      }
    }
  }

  Load load_;
  std::array<char, 4096> wanted_{};
  std::array<char, 4096> path_{};
  std::unique_ptr<Amp> slot_;
  std::atomic<Turn> turn_ = kIdle;
  std::thread thread_;
};
