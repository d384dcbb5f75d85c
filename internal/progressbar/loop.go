package progressbar

import "time"

// Count has the fields of durable.Progress.
type Count struct {
	Loop                   string
	Done, Failed, Replayed int
	Total                  int
	Ended                  bool
}

// The rate is taken over the latest samples, so that it follows a change of pace.
const (
	maxSamples  = 60
	sampleEvery = 500 * time.Millisecond
)

type sample struct {
	at    time.Time
	fresh int
}

type loop struct {
	Count
	runID   string
	serial  int
	outer   *loop
	started time.Time
	// replayedFailures is how many of Failed are an earlier execution's.
	replayedFailures int
	// began is when the replay ended, and latest when an item last finished.
	began, latest time.Time
	samples       []sample
}

func newLoop(runID string, c Count, serial int, outer *loop, now time.Time) *loop {
	return &loop{
		Count: Count{Loop: c.Loop}, runID: runID, serial: serial, outer: outer,
		started: now, began: now, samples: []sample{{at: now}},
	}
}

func (l *loop) depth() int {
	if l.outer == nil {
		return 0
	}
	return 1
}

func (l *loop) finished() int { return l.Done + l.Failed }

// fresh counts the items that this execution has worked through.
func (l *loop) fresh() int { return l.finished() - l.Replayed - l.replayedFailures }

func (l *loop) advance(c Count, working bool, now time.Time) {
	// Items that finish together may be reported out of order.
	if c.Done+c.Failed < l.finished() && !c.Ended {
		return
	}
	finished, fresh := l.finished(), l.fresh()
	if l.Count = c; !working {
		l.replayedFailures = c.Failed
	}
	switch {
	case l.fresh() > fresh:
		l.latest = now
		if now.Sub(l.samples[len(l.samples)-1].at) >= sampleEvery {
			l.samples = append(l.samples[max(len(l.samples)-maxSamples+1, 0):], sample{now, l.fresh()})
		}
	case fresh == 0 && l.finished() > finished:
		l.began, l.samples[0].at = now, now
	}
}

// rate returns items a second, or zero if that is not known yet.
func (l *loop) rate(now time.Time) float64 {
	from := l.samples[0]
	items := l.fresh() - from.fresh
	if items <= 0 {
		return 0
	}
	// Time since the latest item counts only once the next is overdue. That keeps
	// the figure steady between slow items, and lets it fall in a stall.
	span := l.latest.Sub(from.at)
	span += max(now.Sub(l.latest)-span/time.Duration(items), 0)
	if span <= 0 {
		return 0
	}
	return float64(items) / span.Seconds()
}
