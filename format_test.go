package durable_test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
)

// seeded gives every new run the same random seed.
type seeded struct{ store.Store }

func (s seeded) Create(ctx context.Context, req store.CreateRequest) (store.Run, bool, error) {
	req.State.Detail = []byte(`{"seed":"GOLDEN"}`)
	return s.Store.Create(ctx, req)
}

// These values are part of the stored format. If one changes, runs under way lose
// their checkpoints or their idempotency keys: mend the code, not the values.
func TestGoldenIdentities(t *testing.T) {
	t.Parallel()
	s := sqliteSite(t)
	st, err := s.open()
	require.NoError(t, err)
	e := s.engineOn(seeded{st})

	key := durable.NewTask("key", func(ctx context.Context, _ order) (string, error) { return durable.Info(ctx).IdempotencyKey, nil })
	child := durable.NewWorkflow("child", func(context.Context, int) (int, error) { return 0, nil })
	w := durable.NewWorkflow("golden", func(ctx context.Context, o order) (none, error) {
		durable.Compensate(ctx, key, o)
		return none{}, errors.Join(
			errOf(key.Call(ctx, o)), errOf(key.Call(ctx, o)), errOf(key.Call(durable.Scope(ctx, "a/b"), o, durable.StepID("x:\xff"))),
			errOf(key.Map(ctx, []order{o})), errOf(key.Map(ctx, []order{o}, durable.KeyBy(func(o order) string { return o.ID }))),
			errOf(durable.ForEach(ctx, "loop", []order{o}, func(ctx context.Context, o order) (string, error) { return key.Call(ctx, o) })),
			durable.Sleep(ctx, 0), errOf(child.Call(ctx, 1)), errBoom)
	})
	require.ErrorIs(t, errOf(w.Run(s.ctx, e, order{"7", "note"})), errBoom)
	require.NoError(t, errOf(child.Run(s.ctx, e, 1, durable.Fingerprint("v1"))))

	ids := s.ids(e, durable.Filter{})
	got := strings.Join(ids, "\n") + "\n"
	steps, err := st.Steps(s.ctx, store.StepsRequest{RunID: ids[len(ids)-1], Limit: 100, MaxOutput: 100})
	require.NoError(t, err)
	for _, step := range steps {
		got += fmt.Sprintf("%s [%x] %s\n", step.Path, step.Fingerprint, step.Output)
	}
	assert.Equal(t, goldenIdentities, got)
}

func TestRootPackageLinksNothingHeavy(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	require.NoError(t, err)
	require.Contains(t, string(out), "modernc.org/sqlite\n")
	for _, heavy := range []string{"net/http\n", "pgx", "gocloud", "opentelemetry", "cobra"} {
		assert.NotContains(t, string(out), heavy)
	}
}

const goldenIdentities = `child-22fefe6f0760a3725a7bfcd14bfe9868
child-f7c110e1718cd73be48dc56fbfe42b67
golden-c57a5960c001d0efaed5b5221f2fa41e
key=654b96843d71752d1ff396f9754bc35c#1 [] "12d69577eb16f1c0d9a548641275503e"
key=654b96843d71752d1ff396f9754bc35c#2 [] "3250bb23345293d0ea9a6c40348e5c8f"
a%2Fb/key:x:%FF [654b96843d71752d1ff396f9754bc35c] "0ce661d634dd014b576061a59f416fb0"
key#1/key=654b96843d71752d1ff396f9754bc35c#1 [] "f144909b08977d17afaa797a1dd7ef09"
key#2/key:7 [654b96843d71752d1ff396f9754bc35c] "249b60b0179920661f00b97483d191e4"
loop#1/=654b96843d71752d1ff396f9754bc35c#1/key=654b96843d71752d1ff396f9754bc35c#1 [] "ac3bb34adb8d353c647abcb6ee7884e8"
$sleep#1 [] {}
$child.child=414476d6e38853be938ba390fea53868#1 [] 0
$undo.key=654b96843d71752d1ff396f9754bc35c#1 [] "fc735c996579da0fc908d7bfd2b9cac9"
`
