#pragma once

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "cli/output.h"

namespace ptmon::cli {

// Parses the arguments and runs `command`, with one exit status and one form of message for errors.
template <typename Command>
int run_program(CLI::App& app, int count, char** arguments, Command command) {
  try {
    app.set_version_flag("--version", app.get_name() + " " PTMON_VERSION);
    app.parse(count, arguments);
    return command();
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) return app.exit(error);
    complain(std::string(error.what()) + ". See `" + app.get_name() + " --help`");
  } catch (const std::exception& error) {
    complain(error.what());
  }
  return kErrorStatus;
}

}  // namespace ptmon::cli
