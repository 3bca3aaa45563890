package caddytest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/harness"
	"github.com/upstream-auth/caddy-upstream-auth/caddytest/internal/idp"
)

// identity is a key with a self-signed certificate.
type identity struct {
	key             crypto.Signer
	cert            *x509.Certificate
	keyPEM, certPEM string
}

func newIdentity(t *testing.T, key crypto.Signer) identity {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: idp.ClientID}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return identity{key, cert, encode("PRIVATE KEY", private), encode("CERTIFICATE", der)}
}

func ecKey(t *testing.T) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	return key
}

func zitadel(t *testing.T, key *ecdsa.PrivateKey) *idp.Zitadel {
	z, err := idp.NewZitadel(&key.PublicKey)
	must(t, err)
	return closing(t, z)
}

// eachSourceRenews gives each source a route, and has it fetch twice.
func eachSourceRenews(c *caddy, valid func(string) bool, sources map[string]string) {
	api := upstream(c.t, valid, nil)
	var global, site strings.Builder
	for name, source := range sources {
		global.WriteString(block("credential "+name, source, "start lazy", "persist off"))
		site.WriteString(block("handle /"+name, directive.route(name, "", api.URL)))
	}
	c.start(block("upstream_auth", global.String()), site.String())
	for name := range sources {
		for range 2 {
			if res := c.Admin(http.MethodPost, credentials+"/"+name+"/refresh?wait=80s"); res.Status != http.StatusOK {
				c.t.Fatalf("%s: %s", name, res.Body)
			}
			c.want(200, "/"+name)
		}
	}
}

func TestGrantsAgainstZitadel(t *testing.T) {
	t.Parallel()
	key := ecKey(t)
	z, c := zitadel(t, key), newCaddy(t)
	source := func(lines ...string) string { return block("source oauth2", append(lines, "issuer "+z.URL)...) }
	const client = "client_id " + idp.ClientID + "\nclient_secret {env.SECRET}"
	keyed := "client_id " + idp.KeyClientID + "\nprivate_key " + c.write("key.pem", newIdentity(t, key).keyPEM) + " key-1"
	refresh := func(clientID string) string {
		return "grant refresh_token\nrefresh_token " + z.NewRefreshToken(clientID)
	}

	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, new(jose.SignerOptions).WithHeader("kid", "key-1"))
	must(t, err)
	assertion, err := jwt.Signed(signer).Claims(jwt.Claims{
		Issuer: idp.KeyClientID, Subject: idp.KeyClientID, Audience: jwt.Audience{z.URL},
		IssuedAt: jwt.NewNumericDate(time.Now()), Expiry: jwt.NewNumericDate(time.Now().Add(time.Hour)),
	}).Serialize()
	must(t, err)

	eachSourceRenews(c, z.Valid, map[string]string{
		"basic":           source(client),
		"post":            source(client, "client_auth post"),
		"refresh":         source(client, refresh(idp.ClientID)),
		"public":          source("client_id "+idp.PublicClientID, refresh(idp.PublicClientID)),
		"private_key_jwt": source(keyed, refresh(idp.KeyClientID)),
		"assertion":       source("client_assertion {file."+c.write("assertion", assertion)+"}", refresh(idp.KeyClientID)),
		"jwt_bearer":      source(keyed, "grant jwt_bearer", "scopes openid"),
		"token_exchange":  source(client, "grant token_exchange", "subject_token "+idp.SubjectToken+" jwt"),
	})
}

func TestPasswordGrantRenewsAndFallsBack(t *testing.T) {
	t.Parallel()
	issuer := fosite(t, time.Hour)
	api := upstream(t, issuer.Valid, nil)
	c := start(t, named(oauth2(issuer.Front, "grant password", "username "+idp.Username, "password {env.PASSWORD}", "scopes read")),
		directive.route("api", "", api.URL))
	c.want(200, "/")
	first := issuer.Issued()[0]
	c.refresh()
	equal(t, "the first token, after its refresh token was spent", issuer.Valid(first), false)

	issuer.RevokeGrants()
	c.want(200, "/")
	equal(t, "refresh tokens refused", issuer.Refused(), 1)
}

// strictAssertion checks a JWT by RFC 7523, section 3.
func strictAssertion(token string, key any, want jwt.Expected, seen *sync.Map) (*jwt.JSONWebToken, error) {
	parsed, err := jwt.ParseSigned(token, []jose.SignatureAlgorithm{jose.HS256, jose.RS256, jose.ES256})
	if err != nil {
		return nil, err
	}
	var claims jwt.Claims
	if err := parsed.Claims(key, &claims); err != nil {
		return nil, err
	}
	if _, reused := seen.LoadOrStore(claims.ID, true); reused || claims.Expiry == nil || time.Until(claims.Expiry.Time()) > 10*time.Minute {
		return nil, errors.New("bad jti or exp")
	}
	return parsed, claims.ValidateWithLeeway(want, 0)
}

// Neither real server has these methods, so verifiers follow their RFCs.
func TestClientAuthenticationAgainstVerifiers(t *testing.T) {
	t.Parallel()
	const shared = "a-shared-secret-of-at-least-32-bytes"
	var seen sync.Map
	issuer := closing(t, idp.NewScripted(func(w http.ResponseWriter, r *http.Request, issue func() string) {
		user, password, basic := r.BasicAuth()
		var ok bool
		switch r.PostFormValue("scope") {
		case "raw":
			ok = user == idp.ClientID && password == idp.ClientSecret && !r.PostForm.Has("client_secret")
		case "hmac":
			_, err := strictAssertion(r.PostFormValue("client_assertion"), []byte(shared),
				jwt.Expected{Issuer: idp.ClientID, Subject: idp.ClientID, AnyAudience: jwt.Audience{"http://" + r.Host + r.URL.Path}}, &seen)
			ok = err == nil && !basic && !r.PostForm.Has("client_secret") &&
				r.PostFormValue("client_assertion_type") == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
		case "mtls": // RFC 8705, section 2
			ok = !basic && r.TLS.PeerCertificates[0].Subject.CommonName == r.PostFormValue("client_id") && len(r.PostForm) == 3
		case "proxied":
			ok = r.Header.Get("X-Forwarded-For") != ""
		}
		if !ok || r.PostFormValue("grant_type") != "client_credentials" {
			http.Error(w, `{"error":"invalid_client"}`, http.StatusUnauthorized)
			return
		}
		idp.Plain(w, r, issue)
	}))

	client := newIdentity(t, ecKey(t))
	mutual := httptest.NewUnstartedServer(issuer.Config.Handler)
	mutual.TLS = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}
	mutual.TLS.ClientCAs.AddCert(client.cert)
	mutual.StartTLS()
	t.Cleanup(mutual.Close)
	proxy := serve(t, (&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetXForwarded() }}).ServeHTTP)

	c := newCaddy(t)
	eachSourceRenews(c, issuer.Valid, map[string]string{
		"raw":     oauth2(issuer.Front, "scopes raw", "client_auth basic_raw"),
		"hmac":    strings.Replace(oauth2(issuer.Front, "scopes hmac", "client_auth client_secret_jwt"), "{env.SECRET}", shared, 1),
		"proxied": oauth2(issuer.Front, "scopes proxied", "proxy "+proxy.URL),
		"mtls": block("source oauth2", "scopes mtls", "token_url "+mutual.URL+"/token", "client_id "+idp.ClientID, block("tls",
			block("tls_trust_pool file", "pem_file "+c.write("ca.pem", certificateOf(mutual))),
			"tls_client_auth "+c.write("cert.pem", client.certPEM)+" "+c.write("key.pem", client.keyPEM),
			"server_name example.com",
		)),
	})
}

func TestDeviceLogin(t *testing.T) {
	t.Parallel()
	z := zitadel(t, ecKey(t))
	api := upstream(t, z.Valid, nil)
	global := block("upstream_auth", "storage file_system "+t.TempDir(), block("credential api", "backoff 1h",
		block("source oauth2", "issuer "+z.URL, "grant device_code", "client_id "+idp.PublicClientID, "scopes offline_access")))
	site := directive.route("api", "", api.URL)
	c, other := start(t, global, site), start(t, global, site)

	login := func(approve bool, wantCode int) string {
		var code string
		var wg sync.WaitGroup
		wg.Go(func() {
			harness.Eventually(func() bool {
				code = c.status().Login.UserCode
				return code != ""
			})
			z.Answer(code, approve)
		})
		out := c.run(wantCode, "login", "api")
		wg.Wait()
		contains(t, out, code, z.URL+"/device")
		return out
	}
	needsLogin := func() {
		contains(t, c.until(503).Header.Get("Proxy-Status"), "run: caddy upstream-auth login api")
		contains(t, c.run(2, "status"), "login_required")
	}

	needsLogin()
	contains(t, login(false, 2), "access_denied")
	contains(t, login(true, 0), "api is logged in")
	c.want(200, "/")
	other.until(200)
	c.restart()
	c.refresh()

	z.RevokeGrants()
	c.want(401, "/")
	contains(t, c.run(0, "forget", "api"), "dropped")
	needsLogin()
	login(true, 0)
	c.want(200, "/")
}
