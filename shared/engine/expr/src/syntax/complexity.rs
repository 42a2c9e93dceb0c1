//! Refuses SQL that is too long or too deeply nested. The parser builds `a + b + c …` in a loop,
//! but every later step recurses over the tree.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::ptr;

use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{self, SetExpr, TableFactor, Visit, Visitor};

use crate::PlanError;

/// Each operator of a chain, each `UNION` or `JOIN`, and each CTE that reads another, is a level.
const MAX_DEPTH: usize = 500;
const MAX_BYTES: usize = 1 << 20;
/// In nodes of expressions. CTEs that each use the one before twice double the size at every step.
const MAX_SIZE: usize = 1 << 20;
/// Planning to read a table is about as much work as this many nodes.
const SIZE_OF_TABLE: usize = 100;
/// Even dropping a tree recurses, and two bytes of text can make a level.
const STACK_PER_BYTE: usize = 256;
/// A CTE is one level, and can be planned as ten operators, each of which takes an unoptimised build several KiB to
/// optimise. Only the part of a stack that is in use takes memory.
const STACK_PER_LEVEL: usize = 256 << 10;

/// Runs `work` with enough stack for any tree within the limits, which can be more than a thread's default.
pub(crate) fn on_deep_stack<T>(work: impl FnOnce() -> T) -> T {
    let needed = STACK_PER_LEVEL * MAX_DEPTH;
    stacker::maybe_grow(needed, 2 * needed, work)
}

pub(crate) fn deep_clone(expr: &ast::Expr) -> ast::Expr {
    on_deep_stack(|| expr.clone())
}

/// Runs a parser with all the stack that it may need, and refuses a tree that is over the limits.
pub(super) fn parse_within_limits<T: Visit>(
    text: &str,
    parse: impl FnOnce(&str) -> Result<T, PlanError>,
) -> Result<T, PlanError> {
    if text.len() > MAX_BYTES {
        return Err(PlanError::TooComplex(format!("is longer than {MAX_BYTES} bytes")));
    }
    let needed = STACK_PER_BYTE * text.len();
    stacker::maybe_grow(needed, needed + (8 << 20), || {
        let tree = parse(text)?;
        check_complexity(&tree)?;
        Ok(tree)
    })
}

pub(super) fn check_complexity(tree: &impl Visit) -> Result<(), PlanError> {
    match tree.visit(&mut ComplexityChecker::default()) {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(reason) => Err(PlanError::TooComplex(reason)),
    }
}

/// The depth and the size of a subtree.
#[derive(Clone, Copy, Default)]
struct Complexity {
    levels: usize,
    size: usize,
}

/// A node whose children are being visited.
struct OpenNode {
    /// The levels from the root to this node, its own included.
    depth: usize,
    own: Complexity,
    /// The levels of the deepest child so far, and the size of all the children together.
    children: Complexity,
}

/// Measures a tree as the planner will see it, which puts a copy of a `WITH` query (a CTE) wherever it is used.
#[derive(Default)]
struct ComplexityChecker {
    /// From the root to the node being visited.
    path: Vec<OpenNode>,
    /// The names of the CTEs that are yet to be measured, by the address of their queries.
    cte_names: HashMap<*const ast::Query, String>,
    /// The CTEs that are in scope, by name. Of those that share a name, the last is the innermost.
    ctes: HashMap<String, Vec<Complexity>>,
}

impl ComplexityChecker {
    fn enter(&mut self, own: Complexity) -> ControlFlow<String> {
        let depth = self.path.last().map_or(0, |parent| parent.depth) + own.levels;
        if depth > MAX_DEPTH {
            return ControlFlow::Break(format!("has over {MAX_DEPTH} levels of nesting"));
        }
        self.path.push(OpenNode { depth, own, children: Complexity::default() });
        ControlFlow::Continue(())
    }

    /// Leaves the node that was entered last, and returns the complexity of its subtree.
    fn measure(&mut self) -> ControlFlow<String, Complexity> {
        let OpenNode { own, children, .. } = self.path.pop().expect("a node is left only after it was entered");
        let subtree = Complexity { levels: own.levels + children.levels, size: own.size + children.size };
        if subtree.size > MAX_SIZE {
            return ControlFlow::Break(
                "is too large with a copy of each WITH query wherever that is used; make a model of one that is used \
                 many times"
                    .to_owned(),
            );
        }
        ControlFlow::Continue(subtree)
    }

    /// Leaves the node that was entered last, and counts it towards its parent.
    fn leave(&mut self) -> ControlFlow<String> {
        let subtree = self.measure()?;
        if let Some(OpenNode { children, .. }) = self.path.last_mut() {
            children.levels = children.levels.max(subtree.levels);
            children.size += subtree.size;
        }
        ControlFlow::Continue(())
    }

    fn complexity_of_table(&self, name: &ast::ObjectName) -> Complexity {
        let cte = match name.0.as_slice() {
            [ast::ObjectNamePart::Identifier(name)] => self.ctes.get(&normalized(name)),
            _ => None,
        };
        cte.and_then(|of_that_name| of_that_name.last().copied()).unwrap_or_default()
    }
}

fn ctes_of(query: &ast::Query) -> impl Iterator<Item = &ast::Cte> {
    query.with.iter().flat_map(|with| &with.cte_tables)
}

fn normalized(name: &ast::Ident) -> String {
    IdentNormalizer::default().normalize(name.clone())
}

impl Visitor for ComplexityChecker {
    type Break = String;

    fn pre_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<String> {
        self.enter(Complexity { levels: 1, size: 1 })
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<String> {
        self.leave()
    }

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<String> {
        for cte in ctes_of(query) {
            self.cte_names.insert(ptr::from_ref(&*cte.query), normalized(&cte.alias.name));
        }
        self.enter(Complexity { levels: levels_in(&query.body), size: 0 })
    }

    /// A CTE counts where it is used, and not where it is defined.
    fn post_visit_query(&mut self, query: &ast::Query) -> ControlFlow<String> {
        for cte in ctes_of(query) {
            self.ctes.entry(normalized(&cte.alias.name)).or_default().pop();
        }
        let Some(name) = self.cte_names.remove(&ptr::from_ref(query)) else { return self.leave() };
        let measured = self.measure()?;
        self.ctes.entry(name).or_default().push(measured);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<String> {
        let Complexity { levels, size } = match table {
            TableFactor::Table { name, .. } => self.complexity_of_table(name),
            // Joins in parentheses count as one table of their query, so their levels are added here.
            TableFactor::NestedJoin { table_with_joins, .. } => {
                Complexity { levels: table_with_joins.joins.len(), size: 0 }
            }
            _ => Complexity::default(),
        };
        self.enter(Complexity { levels, size: size + SIZE_OF_TABLE })
    }

    fn post_visit_table_factor(&mut self, _: &TableFactor) -> ControlFlow<String> {
        self.leave()
    }
}

/// Returns the depth that a query's set operations and joins add.
fn levels_in(body: &SetExpr) -> usize {
    let mut deepest = 0;
    let mut pending = vec![(body, 0)];
    while let Some((body, depth)) = pending.pop() {
        match body {
            SetExpr::SetOperation { left, right, .. } => pending.extend([(&**left, depth + 1), (&**right, depth + 1)]),
            SetExpr::Select(select) => {
                let tables: usize = select.from.iter().map(|table| 1 + table.joins.len()).sum();
                deepest = deepest.max(depth + tables);
            }
            _ => deepest = deepest.max(depth),
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use tidemark_types::{Column, ColumnView, RowsBuilder, Type, Value};

    use super::*;
    use crate::{Expression, Planner, split_alias, tables_in};

    fn chain(term: &str, operator: &str, terms: usize) -> String {
        vec![term; terms].join(operator)
    }

    #[test]
    fn a_chain_is_computed_up_to_the_limit_and_refused_beyond_it() {
        let columns = [Column::optional("n", Type::Int)];
        let mut rows = RowsBuilder::new(&columns);
        rows.push([Value::Int(2)]).unwrap();
        let rows = rows.finish().unwrap();
        let longest = Expression::plan(&chain("n", "+", MAX_DEPTH), &columns).unwrap();
        let values = longest.evaluate(&rows).unwrap().values;
        assert_eq!(ColumnView::new(&values).unwrap().get(0), Value::Int(2 * MAX_DEPTH as i64));

        let casts = Expression::plan(&format!("n{}", "::double::bigint".repeat(50)), &columns).unwrap();
        assert_eq!(ColumnView::new(&casts.evaluate(&rows).unwrap().values).unwrap().get(0), Value::Int(2));

        for terms in [MAX_DEPTH + 1, 10_000, MAX_BYTES / 2, MAX_BYTES] {
            let text = chain("n", "+", terms);
            assert!(matches!(Expression::plan(&text, &columns), Err(PlanError::TooComplex(_))));
            assert!(matches!(split_alias(&text), Err(PlanError::TooComplex(_))));
        }
    }

    #[test]
    fn a_query_counts_its_unions_and_joins_and_not_its_lists() {
        let unions = chain("SELECT 1", " UNION ALL ", 10_000);
        let joins = chain("t", " JOIN ", 10_000);
        for sql in [unions, format!("SELECT 1 FROM {joins}"), format!("SELECT 1 FROM ({joins})")] {
            assert!(matches!(tables_in(&sql), Err(PlanError::TooComplex(_))));
        }
        Planner::new("p").plan(&format!("SELECT 1 IN ({})", chain("2", ",", 5000))).unwrap();
    }

    /// `step` is the query of each CTE but the first, in which `PREVIOUS` stands for the CTE before it.
    fn chain_of_ctes(step: &str, count: usize) -> String {
        let cte = |number: usize| format!(", c{number} AS ({})", step.replace("PREVIOUS", &format!("C{}", number - 1)));
        format!("WITH c0 AS (SELECT n FROM t){} SELECT n FROM c{}", String::from_iter((1..count).map(cte)), count - 1)
    }

    #[test]
    fn a_cte_counts_wherever_it_is_used() {
        let refusal = |step, count| tables_in(&chain_of_ctes(step, count)).err().map(|error| error.to_string());
        let once = "SELECT n FROM PREVIOUS";
        assert_eq!(refusal(once, 490), None);
        assert!(refusal(once, 510).unwrap().contains("levels of nesting"));

        let twice = "SELECT n FROM PREVIOUS UNION ALL SELECT n FROM PREVIOUS";
        assert_eq!(refusal(twice, 12), None);
        assert!(refusal(twice, 100).unwrap().contains("a copy of each WITH query"));

        assert_eq!(refusal("SELECT n FROM t", 5000), None, "CTEs that do not read each other add no levels");
        let inner_name_twice = "SELECT n FROM (WITH source AS (SELECT n FROM t) SELECT n FROM source) AS small
            UNION ALL SELECT n FROM (WITH source AS (SELECT n FROM PREVIOUS) SELECT n FROM source) AS large";
        assert_eq!(refusal(inner_name_twice, 50), None, "a CTE counts only within its scope");
    }

    #[test]
    #[ignore = "long; scripts/test-long runs it"]
    fn a_chain_of_ctes_with_many_operators_each_is_planned() {
        let step = "SELECT DISTINCT max(n) OVER (PARTITION BY count(*)) AS n FROM PREVIOUS
            WHERE n <> 1 GROUP BY n HAVING count(*) < 9 ORDER BY 1 LIMIT 9";
        let sql = chain_of_ctes(step, 490).replace("SELECT n FROM t", "SELECT 2 AS n");
        Planner::new("p").plan(&sql).unwrap();
    }
}
