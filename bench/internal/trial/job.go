package trial

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
)

// Job is the input of the one workflow that every system implements. The workflow
// calls [Step] for each number below Steps, and returns the sum of the results' weights.
type Job struct {
	Steps int
	// Width is how many steps are under way at once.
	Width int
	// Loose has the workflow start Width goroutines itself, where its system also has a loop.
	Loose bool
	// Pad is the bytes of text in each result, up to 100,000.
	Pad int
}

// Item is a step's result.
type Item struct {
	N    int    `json:"n"`
	Name string `json:"name"`
	OK   bool   `json:"ok"`
	Text string `json:"text,omitempty"`
}

// Weight depends on every field, so that a sum shows a result that was lost or cut.
func (it Item) Weight() int64 {
	if !it.OK {
		return 0
	}
	return int64(it.N + len(it.Name) + len(it.Text))
}

const itemName = "checkpoint"

var (
	executed atomic.Int64
	// onStep, if set before the system opens, sees each step that is executed.
	onStep func(n int)
	// padding is random, so that no store gains by compressing it.
	padding = sync.OnceValue(func() string {
		random, text := rand.New(rand.NewPCG(1, 2)), make([]byte, 100_000)
		for i := range text {
			text[i] = byte('a' + random.IntN(26))
		}
		return string(text)
	})
)

// Step is the work of every step, which is next to none.
func Step(n, pad int) Item {
	executed.Add(1)
	if onStep != nil {
		onStep(n)
	}
	it := Item{N: n, Name: itemName, OK: true}
	if pad > 0 {
		it.Text = padding()[:pad]
	}
	return it
}

// Window returns the job's sum for a system whose steps are futures: it keeps Width
// of them started, and awaits them in order.
func Window(job Job, start func(n int) (await func() (Item, error))) (sum int64, err error) {
	window := make([]func() (Item, error), job.Width)
	for n := range job.Steps + job.Width {
		slot := n % job.Width
		if n >= job.Width {
			it, err := window[slot]()
			if err != nil {
				return 0, err
			}
			sum += it.Weight()
		}
		if n < job.Steps {
			window[slot] = start(n)
		}
	}
	return sum, nil
}

// check takes what a run of the job returned.
func (j Job) check(sum int64, err error) error {
	n := int64(j.Steps)
	if want := n*(n-1)/2 + n*int64(len(itemName)+j.Pad); err == nil && sum != want {
		return fmt.Errorf("a run returned %d, not %d", sum, want)
	}
	return err
}
