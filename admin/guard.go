package admin

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const sessionLength = 7 * 24 * time.Hour

// guard decides who may use the handler.
type guard struct {
	token   string
	hosts   []string
	origins http.CrossOriginProtection
}

func newGuard(token string, hosts []string) (g *guard, err error) {
	g = &guard{token: token}
	for _, h := range hosts {
		if hostName(h) == "" || strings.ContainsAny(h, "/* ") {
			err = fmt.Errorf("admin: AllowHosts was given %q; give a host's name alone, such as \"jobs.example.com\"", h)
			continue
		}
		g.hosts = append(g.hosts, hostName(h))
	}
	return g, err
}

func hostName(hostPort string) string {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}

// admit checks where a request comes from.
func (g *guard) admit(r *http.Request) error {
	switch {
	case g.token == "" && !fromLoopback(r):
		return refuse(forbidden, "without a token, only this machine is answered; set one with admin.Token")
	case g.token == "" && forwarded(r):
		return refuse(forbidden, "this request came through a proxy, so it may be from any machine; set a token with admin.Token")
	case !g.knows(hostName(r.Host)):
		return refuse(forbidden, "the host %.100q is not allowed; use localhost, or name it with admin.AllowHosts", r.Host)
	case g.origins.Check(r) != nil:
		return refuse(forbidden, "a page of another origin may not change anything; a proxy must pass the Host header on")
	default:
		return nil
	}
}

func fromLoopback(r *http.Request) bool {
	if _, unix := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr); unix {
		return true
	}
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	return err == nil && peer.Addr().IsLoopback()
}

// forwarded recognises a proxy on this machine, behind which everyone is loopback.
func forwarded(r *http.Request) bool {
	return slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-Ip", "Via"},
		func(name string) bool { return len(r.Header[name]) > 0 })
}

// knows stops DNS rebinding, in which a page has its own name point at this machine.
// Such a page has neither the token nor the cookie, so with a token any name is safe.
func (g *guard) knows(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil && (addr.IsLoopback() || g.token != "") {
		return true
	}
	return host == "localhost" || slices.Contains(g.hosts, host) || g.token != "" && len(g.hosts) == 0
}

// authorize checks that a request has the token, or a session that was begun with it.
func (g *guard) authorize(r *http.Request) error {
	if g.token == "" {
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if strings.EqualFold(scheme, "Bearer") && g.isToken(token) || g.hasSession(r) {
		return nil
	}
	return refuse(unauthorized, `the token is missing or wrong; send it as "Authorization: Bearer TOKEN"`)
}

// isToken compares digests, so that the time it takes tells nothing, not even the
// length. It forgives the newline that a token read from a file ends with.
func (g *guard) isToken(token string) bool {
	got, want := sha256.Sum256([]byte(strings.TrimSpace(token))), sha256.Sum256([]byte(strings.TrimSpace(g.token)))
	return strings.TrimSpace(token) != "" && hmac.Equal(got[:], want[:])
}

func (g *guard) sign(message string) string {
	mac := hmac.New(sha256.New, []byte(g.token))
	mac.Write([]byte(message))
	return hex.EncodeToString(mac.Sum(nil))
}

// cookieName differs by token, because dashboards on two ports share their cookies.
func (g *guard) cookieName() string { return "durable_" + g.sign("cookie")[:8] }

// session returns a cookie that holds its own end and a signature, and not the
// token. So it needs no state, works in every process, and ends with the token.
//
// It has no path: the browser's default is the prefix, as the browser sees it.
func (g *guard) session(r *http.Request) *http.Cookie {
	end := strconv.FormatInt(time.Now().Add(sessionLength).Unix(), 10)
	return &http.Cookie{
		Name: g.cookieName(), Value: end + "." + g.sign("session "+end), MaxAge: int(sessionLength.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
	}
}

func (g *guard) hasSession(r *http.Request) bool {
	return slices.ContainsFunc(r.CookiesNamed(g.cookieName()), func(c *http.Cookie) bool {
		end, signature, _ := strings.Cut(c.Value, ".")
		unix, err := strconv.ParseInt(end, 10, 64)
		return err == nil && time.Now().Unix() < unix && hmac.Equal([]byte(signature), []byte(g.sign("session "+end)))
	})
}
