package relay

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
)

// The list only compares text: nothing here opens a connection.
func TestAllowList(t *testing.T) {
	list, err := parseAllowList([]string{"https://api.localhost/hooks/", "http://127.0.0.1:8080", "https://*.apps.localhost", "http://[::1]:81/a%2Fb"})
	require.NoError(t, err)
	for want, urls := range map[error][]string{
		nil: {
			"https://api.localhost/hooks", "https://api.localhost/hooks/a//b?next=../..", "HTTPS://API.localhost:443/hooks/",
			"https://api.localhost/%68ooks/a..b/...", "https://api.localhost/hooks/100%25", "https://api.localhost/hooks/é",
			"http://127.0.0.1:8080", "http://127.0.0.1:8080?x", "https://a.apps.localhost", "https://a.b.apps.localhost/x", "http://[::1]:81/a%2fb/c",
		},
		ErrNotAllowed: {
			"http://api.localhost/hooks", "https://api.localhost:444/hooks", "https://api.localhost", "https://api.localhost/hooks-admin",
			"https://api.localhost/HOOKS", "https://api.localhost//hooks", "https://api.localhost/hooks%2Fa", "https://api.localhost/hooks%2Fa|",
			"https://api.localhost/hooks;x", "https://api.localhost?/hooks", "https://api.localhost.other.localhost/hooks", "https://xapi.localhost/hooks",
			"https://sub.api.localhost/hooks", "http://127.0.0.1:808", "http://127.0.0.1", "http://127.0.0.10:8080", "http://localhost:8080",
			"https://apps.localhost", "https://myapps.localhost", "https://localhost/.apps.localhost", "https://[::1%25.apps.localhost]", "http://[::1]:81/a/b",
		},
		durable.ErrInvalid: {
			"", "api.localhost/hooks", "//api.localhost/hooks", "ftp://api.localhost/hooks", "https:api.localhost/hooks", "https:///hooks",
			"https://api.localhost@localhost/hooks", "https://me:pw@api.localhost/hooks", "https://@api.localhost/hooks", `https://localhost\@api.localhost/hooks`,
			"https://localhost#.apps.localhost", "https://api.localhost./hooks", "https://.apps.localhost", "https://\u212a.apps.localhost",
			"http://127.0.0.1:80800", "http://127.0.0.1:0", "https://api.localhost/hooks/../admin", "https://api.localhost/hooks/..",
			"https://api.localhost/hooks/%2e%2E/admin", "https://api.localhost/hooks/..%2fadmin", `https://api.localhost/hooks/..\admin`,
			"https://api.localhost/hooks/..;x/admin", "https://api.localhost/hooks/%25zz/%252e%252e/admin", "https://api.localhost/hooks/..%20/admin",
			"https://api.localhost/hooks/..%00/admin", "https://api.localhost/hooks/%2525252525252e", "https://api.localhost/hooks/./a",
			"https://api.localhost/hooks?a b", "https://api.localhost/hooks\r\nX: y", "https://api.localhost/hooks?\xff",
			"https://api.localhost/hooks/" + strings.Repeat("x", maxURL),
		},
	} {
		for _, raw := range urls {
			_, err := list.admit(raw)
			assert.ErrorIs(t, err, want, "%.80q", raw)
		}
	}
}

func TestBadEntriesAreRefused(t *testing.T) {
	for _, entry := range []string{
		"", "*", "localhost", "https://", "https://*", "https://*.", "https://a*.localhost", "https://localhost/*", "https://localhost?a=b",
		"https://me@localhost", "https://localhost/a/..", "http://*.0.0.1", "http://*.[::1]",
	} {
		_, err := parseAllowList([]string{entry})
		assert.ErrorIs(t, err, durable.ErrInvalid, entry)
	}
}

// Whatever is admitted, the URL that is then requested lies under the entry.
func FuzzAllowList(f *testing.F) {
	for _, seed := range []string{"/hooks/a", "/hooks/%2e./b", ":80/hooks/a|%2F", "@localhost/hooks", "/hooks?x"} {
		f.Add("http://api.localhost" + seed)
	}
	list, err := parseAllowList([]string{"http://api.localhost/hooks"})
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, raw string) {
		d, err := list.admit(raw)
		if err != nil {
			return
		}
		sent, err := url.Parse(d.url.String())
		require.NoError(t, err)
		require.Equal(t, "api.localhost", strings.ToLower(sent.Hostname()))
		require.Regexp(t, `^(0*80)?$`, sent.Port())
		require.True(t, strings.HasPrefix(path.Clean(strings.ReplaceAll(sent.Path, `\`, "/"))+"/", "/hooks/"), sent.Path)
	})
}
