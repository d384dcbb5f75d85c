package durable

import (
	"io"

	"github.com/durable/durable/internal/progressbar"
)

// ShowProgress reports on loops to w, which is usually [os.Stderr]; nil shows nothing.
//
// On a terminal, each loop under way has a bar with its rate and the time left.
// Elsewhere it gets a plain line after two seconds, and then every ten. When an
// outermost loop ends, one line sums it up, unless all of it was replayed. Replayed
// items count as done, and do not count towards the rate.
//
// The bars are drawn below the cursor, and never erase the program's own output. If
// that is several lines within a tenth of a second, a piece of a bar may stay beside
// them. Writes to w come one at a time, and none after [Engine.Close].
func ShowProgress(w io.Writer) Option {
	if w == nil {
		return Options()
	}
	board := progressbar.New(w)
	return Options(OnClose(board.Close), Observe(func(ev Event) {
		switch ev.Kind {
		case RunStarted:
			board.Begin(ev.RunID)
		case StepStarted:
			board.Working(ev.RunID)
		case LoopProgress:
			board.Update(ev.RunID, progressbar.Count(ev.Progress))
		case RunCompleted, RunFailed, RunStopped:
			board.End(ev.RunID)
		}
	}))
}
