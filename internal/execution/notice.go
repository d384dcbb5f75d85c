package execution

import (
	"slices"

	"github.com/durable/durable/internal/history/steppath"
	"github.com/durable/durable/store"
)

// Leave is the name of the signal that asks a worker to let go of a run that it
// keeps in memory while the run waits.
const Leave = "$leave"

// Notice brings the execution up to date with its run as it was just read.
func (x *Execution) Notice(run *store.Run) {
	if run == nil || run.Epoch != x.Record.Run.Epoch {
		_ = x.Sched.StoreFailed(store.ErrLost)
		return
	}
	if run.Cancel != "" {
		x.Sched.Cancel(run.Cancel)
	}
	if run.Wakes > x.Sched.Wakes() {
		// A suspension with the old count would make the run due again at once.
		absent, leave := x.sortMail()
		if x.Sched.Wake(run.Wakes, absent); leave {
			x.Sched.Evict()
		}
	}
}

// sortMail looks once for all the signals that steps wait for, so that each step need
// not look for its own. It returns the names of which none has come, and whether [Leave] has.
func (x *Execution) sortMail() (absent map[string]bool, leave bool) {
	names, steps, resident := x.Sched.Listening()
	box, ok := x.Env.Store.(store.Signaler)
	if !ok || steps < 2 && !resident && !x.Sched.Idle() {
		return nil, false
	}
	slices.Sort(names)
	names = append(slices.Compact(names), Leave)
	signals, err := box.Signals(x.Sched.Context(), store.SignalsRequest{RunID: x.ID, Names: names})
	if err != nil {
		return nil, false // The steps look for themselves, and meet the fault.
	}
	absent = make(map[string]bool, len(names))
	for _, name := range names {
		absent[name] = true
	}
	for _, s := range signals {
		if delete(absent, s.Name); s.Name == Leave && x.Record.Commit(store.CommitRequest{Consume: []int64{s.ID}}) == nil {
			leave = true
		}
	}
	return absent, leave
}

// InFlight names the steps that have started and not returned.
func (x *Execution) InFlight() []string {
	names := x.Sched.InFlight()
	for i, path := range names {
		names[i] = steppath.Parse(path).Name
	}
	slices.Sort(names)
	return names
}
