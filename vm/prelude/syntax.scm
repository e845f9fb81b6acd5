;;; Derived forms. The build joins the files of this folder into the binary. A definition costs nothing
;;; unless the program needs it, and a name that begins with % is hidden from programs.

(define-syntax and
  (syntax-rules ()
    ((_) #t)
    ((_ test) test)
    ((_ test . rest) (if test (and . rest) #f))))

(define-syntax when
  (syntax-rules ()
    ((_ test . body) (if test (begin . body)))))

(define-syntax unless
  (syntax-rules ()
    ((_ test . body) (if (not test) (begin . body)))))

(define-syntax let*
  (syntax-rules ()
    ((_ () . body) (let () . body))
    ((_ (binding) . body) (let (binding) . body))
    ((_ (binding . rest) . body) (let (binding) (let* rest . body)))))

(define-syntax letrec*
  (syntax-rules ()
    ((_ ((name value) ...) . body) (let () (define name value) ... (let () . body)))))

(define-syntax letrec
  (syntax-rules ()
    ((_ bindings . body) (letrec* bindings . body))))

(define-syntax cond
  (syntax-rules (else =>)
    ((_) (if #f #f))
    ((_ (else . body)) (begin . body))
    ((_ (test => receiver) . rest) (let ((value test)) (if value (receiver value) (cond . rest))))
    ((_ (test)) test)
    ((_ (test) . rest) (or test (cond . rest)))
    ((_ (test . body) . rest) (if test (begin . body) (cond . rest)))))

(define-syntax case
  (syntax-rules ()
    ((_ key . clauses) (let ((value key)) (%case value . clauses)))))

(define-syntax %case
  (syntax-rules (else =>)
    ((_ value) (if #f #f))
    ((_ value (else => receiver)) (receiver value))
    ((_ value (else . body)) (begin . body))
    ((_ value ((datum ...) . body) . rest)
     (if (or (eqv? value 'datum) ...) (%case value (else . body)) (%case value . rest)))
    ((_ value clause . rest) (syntax-error "malformed clause in case:" clause))
    ((_ value . rest) (syntax-error "malformed end of case:" rest))))

(define-syntax do
  (syntax-rules ()
    ((_ ((name first . step) ...) (test . results) . commands)
     (let loop ((name first) ...)
       (if test
           (begin . results)
           (begin (begin . commands) (loop (%step name . step) ...)))))))

(define-syntax %step
  (syntax-rules ()
    ((_ name) name)
    ((_ name step) step)
    ((_ name . steps) (syntax-error "a variable of do has at most one step:" name))))

(define-syntax let*-values
  (syntax-rules ()
    ((_ () . body) (let () . body))
    ((_ ((formals value) . rest) . body) (%apply-values (lambda formals (let*-values rest . body)) value))))

(define-syntax let-values
  (syntax-rules ()
    ((_ (binding) . body) (let*-values (binding) . body))
    ((_ bindings . body) (%let-values bindings () . body))))

(define-syntax %let-values
  (syntax-rules ()
    ((_ () done . body) (let*-values done . body))
    ((_ ((formals value) . rest) (done ...) . body)
     (let ((result value)) (%let-values rest (done ... (formals result)) . body)))
    ((_ bindings done . body) (syntax-error "malformed bindings in let-values:" bindings))))

(define-syntax define-values
  (syntax-rules ()
    ((_ (name ...) value)
     (begin (define result value)
            (define checked (%apply-values (lambda (name ...) #t) result))
            (%define-each result (name ...) name ...)))
    ((_ (name ... . rest) value)
     (begin (define result value)
            (%define-each result (name ... . rest) name ... rest)))))

(define-syntax %define-each
  (syntax-rules ()
    ((_ result formals name ...) (begin (define name (%apply-values (lambda formals name) result)) ...))))

(define-syntax case-lambda
  (syntax-rules ()
    ((_ (formals . body) ...)
     (lambda arguments
       (cond ((%fits? formals arguments) (%bind formals arguments . body))
             ...
             (else (error "case-lambda: wrong number of arguments:" (length arguments))))))))

(define-syntax %fits?
  (syntax-rules ()
    ((_ () list) (null? list))
    ((_ (first . rest) list) (and (pair? list) (%fits? rest (cdr list))))
    ((_ rest list) #t)))

(define-syntax %bind
  (syntax-rules ()
    ((_ () list . body) (let () . body))
    ((_ (first . rest) list . body) (let ((first (car list))) (%bind rest (cdr list) . body)))
    ((_ rest list . body) (let ((rest list)) . body))))

;; The value of an optional argument, given the rest list that it would be first in.
(define-syntax %optional
  (syntax-rules ()
    ((_ rest default) (if (pair? rest) (car rest) default))))

(define-syntax quasiquote
  (syntax-rules ()
    ((_ template) (%quasi template ()))))

;; The second operand has an element for each quasiquote that is nested in the outermost.
(define-syntax %quasi
  (syntax-rules (quasiquote unquote unquote-splicing)
    ((_ (unquote x) ()) x)
    ((_ (unquote x) (level . outer)) (cons 'unquote (%quasi (x) outer)))
    ((_ (quasiquote x) levels) (cons 'quasiquote (%quasi (x) (inner . levels))))
    ((_ ((unquote-splicing x)) ()) x)
    ((_ ((unquote-splicing x) . rest) ()) (append x (%quasi rest ())))
    ((_ (unquote-splicing x) (level . outer)) (cons 'unquote-splicing (%quasi (x) outer)))
    ((_ (first . rest) levels) (cons (%quasi first levels) (%quasi rest levels)))
    ((_ #(element ...) levels) (list->vector (%quasi (element ...) levels)))
    ((_ datum levels) 'datum)))

(define-syntax delay-force
  (syntax-rules ()
    ((_ promise) (%promise (%task (lambda () promise))))))

(define-syntax delay
  (syntax-rules ()
    ((_ value) (delay-force (%promise (list value))))))

(define-syntax parameterize
  (syntax-rules ()
    ((_ ((parameter value) ...) . body)
     (%with-bindings (list (%parameter-binding parameter value) ...) (lambda () . body)))))

(define-syntax guard
  (syntax-rules (else)
    ((_ (name clause ... (else . otherwise)) . body)
     (%guard (lambda () . body) (lambda (name reraise) (cond clause ... (else . otherwise))) #f))
    ((_ (name clause ...) . body)
     (%guard (lambda () . body) (lambda (name reraise) (cond clause ... (else (reraise)))) #t))))
