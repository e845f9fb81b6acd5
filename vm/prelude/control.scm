;;; Continuations, dynamic state, exceptions and promises.

;; The thread's registers, as core/vm.h numbers them.
(define-syntax %dynamic (syntax-rules () ((_) (%register 0)) ((_ value) (%set-register! 0 value))))
(define-syntax %winders (syntax-rules () ((_) (%register 1)) ((_ value) (%set-register! 1 value))))
(define-syntax %thread (syntax-rules () ((_) (%register 2)) ((_ value) (%set-register! 2 value))))
(define-syntax %claims (syntax-rules () ((_) (%register 3)) ((_ value) (%set-register! 3 value))))

(define (call-with-values producer consumer) (%apply-values consumer (producer)))

;;; Continuations

(define-record-type winder (%winder before after dynamic depth outer) #f
  (before %winder-before) (after %winder-after) (dynamic %winder-dynamic) (depth %winder-depth)
  (outer %winder-outer))

(define (%depth winders) (if (null? winders) 0 (%winder-depth winders)))

(define (dynamic-wind before thunk after)
  (before)
  (let ((outer (%winders)))
    (%winders (%winder before after (%dynamic) (+ (%depth outer) 1) outer))
    (let ((result (thunk)))
      (%winders outer)
      (after)
      result)))

(define (%wind-to target)
  (let ((here (%winders)))
    (cond ((eq? here target))
          ((>= (%depth here) (%depth target))
           (%winders (%winder-outer here))
           (%dynamic (%winder-dynamic here))
           ((%winder-after here))
           (%wind-to target))
          (else
           (%wind-to (%winder-outer target))
           (%dynamic (%winder-dynamic target))
           ((%winder-before target))
           (%winders target)))))

(define (%reify receiver frames)
  (let ((winders (%winders)) (dynamic (%dynamic)))
    (define (continuation . results)
      (unless (eq? winders (%winders)) (%wind-to winders))
      (%dynamic dynamic)
      (%return-to frames (if (and (pair? results) (null? (cdr results))) (car results) (apply values results))))
    (receiver continuation)))

(define (call-with-current-continuation receiver) (%call-with-frames %reify receiver))
(define call/cc call-with-current-continuation)

;;; Parameters. The dynamic register binds their keys, and the key `handlers`.

(define (%with-bindings bindings thunk)
  (let ((outer (%dynamic)))
    (%dynamic (append bindings outer))
    (let ((result (thunk)))
      (%dynamic outer)
      result)))

;; A parameter that is called with this and a value gives a binding.
(define %bind-request (list 'parameterize))

(define (%parameter key convert get)
  (define (parameter . request)
    (cond ((null? request) (get))
          ((eq? (car request) %bind-request) (cons key (convert (cadr request))))
          (else (error "a parameter takes no arguments, but got" request))))
  parameter)

(define %any-parameter (%parameter #f #f #f))

(define (%parameter-binding parameter value)
  (if (%same-code? parameter %any-parameter)
      (parameter %bind-request value)
      (%wrong 'parameterize "a parameter" parameter)))

(define (%lookup key default)
  (let ((binding (assq key (%dynamic))))
    (if binding (cdr binding) default)))

(define (make-parameter value . converter)
  (let* ((convert (%optional converter values)) (initial (convert value)) (key (cons 'parameter '())))
    (%parameter key convert (lambda () (%lookup key initial)))))

;;; Exceptions

(define (%handlers) (%lookup 'handlers '()))

(define (%with-handlers handlers thunk) (%with-bindings (list (cons 'handlers handlers)) thunk))

(define (with-exception-handler handler thunk)
  (unless (procedure? handler) (%wrong 'with-exception-handler "a procedure" handler))
  (%with-handlers (cons handler (%handlers)) thunk))

(define (current-exception-handler)
  (if (null? (%handlers)) %uncaught (car (%handlers))))

(define (%call-handler condition then)
  (let ((handlers (%handlers)))
    (if (null? handlers)
        (%uncaught condition)
        (%with-handlers (cdr handlers) (lambda () (then ((car handlers) condition)))))))

(define (raise-continuable condition) (%call-handler condition (lambda (result) result)))

(define (raise condition)
  (%call-handler condition
                 (lambda (result)
                   (raise (%make-error "an exception handler returned from a raise of" (list condition) 0
                                       (%location-of condition))))))

;; The clauses run in the guard's continuation. If none applies, the condition is raised again in the handler's.
(define (%guard body clauses may-reraise?)
  ((call/cc
    (lambda (leave)
      (with-exception-handler
       (lambda (condition)
         (if may-reraise?
             ((call/cc
               (lambda (resume)
                 (define (reraise) (resume (lambda () (raise-continuable condition))))
                 (leave (lambda () (clauses condition reraise))))))
             (leave (lambda () (clauses condition #f)))))
       (lambda () (let ((result (body))) (lambda () result))))))))

(define (error message . irritants) (raise (%make-error message irritants 0 (%location))))

(define (%wrong who expected found)
  (error (string-append (symbol->string who) ": expected " expected ", but got") found))

(define (error-object? x) (error-object? x))
(define (error-object-message x) (%error-slot x 0))
(define (error-object-irritants x) (%error-slot x 1))
(define (read-error? x) (and (error-object? x) (eq? (%error-slot x 2) 1)))
(define (file-error? x) (and (error-object? x) (eq? (%error-slot x 2) 2)))
(define (%location-of x) (if (error-object? x) (%error-slot x 3) (%location)))

(define (%describe label condition)
  (cond ((uncaught-exception? condition) (%describe label (uncaught-exception-reason condition)))
        ((error-object? condition)
         (%report (%location-of condition) label (%error-slot condition 0) (%error-slot condition 1)))
        (else (%report (%location) label "uncaught exception:" (list condition)))))

;; It ends the program if this is the first thread, and otherwise only the thread.
(define (%uncaught condition)
  (when (%first-thread?)
    (%describe 'error condition)
    (emergency-exit 1))
  (%describe '|a thread ended on an error| condition)
  (%end-thread #f (%uncaught-exception condition)))

;;; The program

(define (%run-program program)
  (program)
  (emergency-exit))

(define (exit . status)
  (%wind-to '())
  (apply emergency-exit status))

(define (features) (map string->symbol (%features)))

(define (get-environment-variables)
  (map (lambda (entry)
         (let find ((at 0))
           (cond ((= at (string-length entry)) (cons entry ""))
                 ((char=? (string-ref entry at) #\=) (cons (substring entry 0 at) (substring entry (+ at 1))))
                 (else (find (+ at 1))))))
       (%environment)))

(define (get-environment-variable name)
  (cond ((assoc name (get-environment-variables)) => cdr) (else #f)))

(define (%no-eval . arguments) (error "eval is not supported, nor are load and environments"))
(define eval %no-eval)
(define load %no-eval)
(define environment %no-eval)
(define interaction-environment %no-eval)
(define scheme-report-environment %no-eval)
(define null-environment %no-eval)

;;; Promises. A state is a list of the value, a task, or another promise that stands for this one. Threads may
;;; race to force a promise, so each slot is read once and changes only by %replace!, and the first result wins.
;;; The modifiers are there to tell the compiler that the fields change.

(define-record-type promise (%promise state) promise? (state %state %set-state!))

;; The work is a thunk, and then the promise that it gave.
(define-record-type task (%task work) %task? (work %work %set-work!))

(define (make-promise x) (if (promise? x) x (%promise (list x))))

(define (%representative promise)
  (let ((state (%state promise)))
    (if (promise? state) (%representative state) promise)))

;; The promise takes over the state of the next one, and stands for it, so a chain of delay-force takes no space.
(define (%advance! promise task)
  (let ((work (%work task)))
    (if (promise? work)
        (let* ((next (%representative work)) (state (%state next)))
          (when (and (%replace! promise task state) (%task? state))
            (%replace! next state promise)))
        (let ((next (work)))
          (unless (promise? next) (%wrong 'delay-force "a promise" next))
          (unless (eq? (%representative next) promise) (%replace! task work next))))))

(define (force promise)
  (if (promise? promise)
      (let ((state (%state promise)))
        (cond ((pair? state) (car state))
              ((promise? state) (force state))
              (else (%advance! promise state) (force promise))))
      promise))
