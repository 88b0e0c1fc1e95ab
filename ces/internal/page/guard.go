package page

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

func guard(next http.Handler, token func() string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-store")
		switch want := token(); {
		case want == "" && !isLocal(r):
			http.Error(w, "without web.token, the page is served only as localhost or a loopback address", http.StatusForbidden)
		case want != "" && !equal(presented(r), want):
			h.Set("WWW-Authenticate", `Basic realm="ces: any name, and the token as password"`)
			http.Error(w, "give web.token as a bearer token, or as the password", http.StatusUnauthorized)
		case isFromElsewhere(r) && r.URL.Path != "/":
			http.Error(w, "other sites may only link to the page", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isLocal checks the Host header as well as the client. A web site can point its
// own name at 127.0.0.1, and a browser on this machine would then let it read us.
func isLocal(r *http.Request) bool {
	client, _ := netip.ParseAddrPort(r.RemoteAddr)
	name := (&url.URL{Host: r.Host}).Hostname()
	addr, _ := netip.ParseAddr(name)
	return client.Addr().IsLoopback() && (addr.IsLoopback() || strings.EqualFold(name, "localhost"))
}

// isFromElsewhere reports whether another site had a browser make the request.
// It could not read the answer, but could keep the gateway searching.
func isFromElsewhere(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return site == "cross-site" || site == "same-site"
}

func presented(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return token
	}
	return ""
}

// equal compares hashes, so that its time shows neither the token nor its length.
func equal(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}
