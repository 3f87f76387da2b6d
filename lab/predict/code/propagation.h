// ConSeq's slices, taken forward. ConSeq goes back from every failure site to its critical reads.
// A hunt knows which few reads are of shared memory, and asks where each of those leads.
//
// A step is a branch, a load through the value, a trip through memory outside the frame, or an
// operation that mixes in another value. Copies, calls and returns are free, so that a distance is
// much the same at -O0 as at -O2.
#pragma once

#include "lab/predict/code/program.h"

namespace ptmon::lab::code {

ReadFacts follow_read(Program& program, Program::Place read, unsigned most_steps);

}  // namespace ptmon::lab::code
