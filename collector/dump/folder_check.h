#pragma once

namespace ptmon::collector {

// Says on standard error if the process, as it is now, could not write dumps where it should. That
// is better known at its start than after its crash. It creates nothing that stays.
void check_dump_folder();

}  // namespace ptmon::collector
