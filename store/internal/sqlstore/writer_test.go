package sqlstore

import (
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// scripted is a backend whose transactions end with the outcomes that it is sent.
type scripted struct {
	Backend
	outcomes chan error
}

func (b scripted) Write(bool, func(Tx) error) error { return <-b.outcomes }
func (scripted) Transient(error) bool               { return false }
func (scripted) Describe(err error) error           { return err }

func TestABatchInDoubtIsNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		backend := scripted{outcomes: make(chan error)}
		s := New(backend, Config{})
		var group sync.WaitGroup
		group.Go(func() { assert.NoError(t, s.write(t.Context(), &op{})) })
		synctest.Wait()
		errs := make([]error, 2)
		for i := range errs {
			group.Go(func() { errs[i] = s.write(t.Context(), &op{}) })
		}
		synctest.Wait()

		backend.outcomes <- nil
		backend.outcomes <- ErrInDoubt
		close(backend.outcomes) // A further transaction would commit.
		group.Wait()
		require.Equal(t, []error{ErrInDoubt, ErrInDoubt}, errs)
	})
}
