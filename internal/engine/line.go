package engine

import (
	"cmp"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/durable/durable/store"
)

// lines orders the callers in this engine that wait for room in a queue in order to
// execute a run themselves. Only the first of each line asks the store, so that a
// free place costs one request, and goes to the highest priority.
type lines struct {
	mu    sync.Mutex
	byKey map[lineKey][]*ticket
}

// lineKey has the run's key too, because a key's limit holds back no other key.
type lineKey struct{ queue, key string }

// ticket is a place in a line.
type ticket struct {
	key      lineKey
	priority int
	created  time.Time
	watch    *Watch
}

// join puts a ticket for a run in its line, unless it is there, and reports whether it is first.
func (l *lines) join(t **ticket, run *store.Run, w *Watch) (first bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if *t == nil {
		mine := &ticket{lineKey{run.Queue, run.QueueKey}, run.Priority, run.Created, w}
		line := l.byKey[mine.key]
		at := sort.Search(len(line), func(i int) bool {
			return cmp.Or(cmp.Compare(line[i].priority, mine.priority), mine.created.Compare(line[i].created)) < 0
		})
		if l.byKey == nil {
			l.byKey = map[lineKey][]*ticket{}
		}
		l.byKey[mine.key], *t = slices.Insert(line, at, mine), mine
	}
	return l.byKey[(*t).key][0] == *t
}

// leave takes a ticket, if there is one, out of its line.
func (l *lines) leave(t **ticket) {
	mine := *t
	if *t = nil; mine == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	line := l.byKey[mine.key]
	if at := slices.Index(line, mine); at > 0 {
		l.byKey[mine.key] = slices.Delete(line, at, at+1)
	} else if len(line) > 1 {
		l.byKey[mine.key] = line[1:]
		line[1].watch.Poke()
	} else {
		delete(l.byKey, mine.key)
	}
}
