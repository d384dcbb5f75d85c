package admin

import (
	"net/http"
	"net/url"
	"regexp"
)

type signInData struct {
	// Next is the page that was asked for.
	Next  string
	Wrong bool
}

func (s *server) signInPage(w http.ResponseWriter, data signInData) error {
	return s.render(w, http.StatusUnauthorized, page{Template: "sign-in", Title: "Sign in", Bare: true, Data: data})
}

func (s *server) signIn(w http.ResponseWriter, r *http.Request) error {
	if err := parseForm(r); err != nil {
		return err
	}
	next := ownPage(r.PostForm.Get("next"), "./")
	if s.guard.token != "" {
		if !s.guard.isToken(r.PostForm.Get("token")) {
			return s.signInPage(w, signInData{Next: next, Wrong: true})
		}
		http.SetCookie(w, s.guard.session(r))
	}
	redirect(w, next)
	return nil
}

func (s *server) signOut(w http.ResponseWriter, r *http.Request) error {
	cookie := s.guard.session(r)
	cookie.Value, cookie.MaxAge = "", -1
	http.SetCookie(w, cookie)
	redirect(w, "./")
	return nil
}

var pageAddress = regexp.MustCompile(`^(\./|[a-z]+)(?:\?(.*))?$`)

// ownPage returns an address that a form gave if it is beside the dashboard's pages,
// and otherwise the fallback, so that no form can send a browser to another site.
func ownPage(address, fallback string) string {
	m := pageAddress.FindStringSubmatch(address)
	if m == nil {
		return fallback
	}
	query, _ := url.ParseQuery(m[2]) // What does parse is enough.
	return withQuery(m[1], query)
}
