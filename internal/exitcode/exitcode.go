// Package exitcode has the exit codes of the command line and of durable.Main. They are
// kept for good, and package cli describes them.
package exitcode

// The codes.
const (
	OK          = 0
	Failed      = 1
	Usage       = 2
	NotFound    = 3
	Conflict    = 4
	Error       = 5
	Blocked     = 6
	Interrupted = 130
	Terminated  = 143
)
