package step

import (
	"fmt"
	"slices"

	"github.com/durable/durable/internal/fault"
	"github.com/durable/durable/internal/history"
	"github.com/durable/durable/internal/history/record"
	"github.com/durable/durable/store"
)

// Answer is the name under which [Receive] returns the answer to a prompt.
const Answer = "answer"

// Question is what a prompt asks. It is the prompt's input: an answer holds for the
// question that was shown, and for no other.
type Question struct {
	Text    string
	Choices []string
	// again means that the run has had another prompt of the same name.
	again bool
}

func (q *Question) differs(d *record.Step) bool {
	return d.Question != "" && (q.Text != d.Question || !slices.Equal(q.Choices, d.Choices))
}

// checkAnswered applies the call's OnChange to a step that has a result.
func (l *Live) checkAnswered() error {
	q := l.call.question
	if q == nil || !q.differs(&l.Detail) || l.call.OnChange == history.Reuse {
		return nil
	}
	if l.call.OnChange == history.Reject {
		return l.otherQuestion()
	}
	l.startOver()
	return nil
}

func (l *Live) otherQuestion() error {
	return l.Run.Sched.Misfit(fault.Describe(fmt.Sprintf("step %q was answered when it asked %.200q, and now asks %.200q or has other choices; "+
		"Rewind the run to that step to ask again, or choose OnInputChange(Reset) for that or OnInputChange(Reuse) to keep the answer",
		l.Name(), l.Detail.Question, l.call.question.Text), fault.ErrInputChanged))
}

// ask settles which question is open, and under which name its answer comes.
func (r *receiver) ask() error {
	q, d := r.Question, &r.Detail
	r.status, r.Names = store.StepAsking, []string{d.Mailbox}
	changed := q.differs(d)
	switch {
	case !r.Waiting():
	case !changed, r.call.OnChange == history.Reuse:
		return nil
	case r.call.OnChange == history.Reject:
		if answers, err := r.peek(); err != nil {
			return err
		} else if len(answers) > 0 {
			return r.otherQuestion()
		}
	}
	if changed {
		d.Reworded++
	}
	// An answer to an earlier asking is not for this one.
	d.Mailbox = fmt.Sprintf("$%s.%d.%d", r.Key(), r.started.UnixMicro(), r.Seq()+int64(d.Reworded))
	d.Question, d.Choices, d.Again, r.Names[0] = q.Text, q.Choices, q.again, d.Mailbox
	if r.Waiting() {
		return r.Note(store.StepAsking)
	}
	return nil
}
